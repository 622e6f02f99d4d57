"""Importance sampling with levels: learn on a coarse one, and call the finest only where in doubt."""
