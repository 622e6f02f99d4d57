"""What the grids of time and space show and hide."""
