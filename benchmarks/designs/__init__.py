"""Measurements of `optimize`."""
