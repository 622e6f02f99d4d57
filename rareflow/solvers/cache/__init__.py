"""Answers that are known already: in memory, or on disk."""
