"""The parametric families."""
