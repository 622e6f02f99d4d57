"""From conditions to the margins of failure modes."""
