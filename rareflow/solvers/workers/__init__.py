"""Where calls run, and how they get there."""
