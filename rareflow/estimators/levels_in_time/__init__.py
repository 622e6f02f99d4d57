"""`auto` on an event that has both time and levels."""
