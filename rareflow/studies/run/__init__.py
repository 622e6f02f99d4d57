"""From settings to one probability: what every verb needs."""
