"""The numbers that get a sensitivity, and their score functions."""
