"""Copulas, and the Nataf conversion of correlations."""
