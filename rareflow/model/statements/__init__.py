"""The checks of the statements that take more than a few lines."""
