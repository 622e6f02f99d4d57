"""Sensitivities that take calls: from how fast a number moves the limit state, and with what error."""
