"""Importance sampling with levels: learn and check on cheap ones, and call a finer one only in doubt."""
