"""Bases that keep the whole variance at their points."""
