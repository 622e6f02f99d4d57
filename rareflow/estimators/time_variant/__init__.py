"""Methods for events that depend on time."""
