"""Terms, and the NumPy code that evaluates them forwards and backwards."""
