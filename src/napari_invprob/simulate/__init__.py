"""Phantoms, and the noise to put on them."""
