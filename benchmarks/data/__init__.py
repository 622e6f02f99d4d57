"""Tables, fits and evidence."""
