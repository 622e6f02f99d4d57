"""`auto` on the first passage of a system that noise drives."""
