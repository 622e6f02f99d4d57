"""From syntax trees to calls on a `Model`."""
