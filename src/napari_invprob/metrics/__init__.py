"""Figures of merit: scores against a truth, the residual, resolution and time-activity curves."""
