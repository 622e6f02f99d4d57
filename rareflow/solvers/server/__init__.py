"""Solvers behind a UM-Bridge server."""
