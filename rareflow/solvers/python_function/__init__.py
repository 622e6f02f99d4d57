"""Solvers written in Python."""
