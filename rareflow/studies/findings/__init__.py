"""What a result says beside P, derived once for all methods."""
