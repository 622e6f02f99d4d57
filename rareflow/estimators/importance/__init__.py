"""Importance sampling: learn a density, check it, then draw from it."""
