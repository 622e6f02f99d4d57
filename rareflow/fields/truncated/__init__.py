"""Bases of eigenmodes, which can be cut short."""
