"""Distributions made of others, or taken from SciPy."""
