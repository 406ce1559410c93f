"""Estimates from data. Arrays go in and frozen values come out; no recipe or message is known."""
