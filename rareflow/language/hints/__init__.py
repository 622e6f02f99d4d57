"""Explanations of text that does not parse, or that may not mean what it says."""
