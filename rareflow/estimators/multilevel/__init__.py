"""Methods for models with discretisation levels."""
