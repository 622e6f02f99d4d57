"""Special functions, searches and symbolic scores that keep both tails."""
