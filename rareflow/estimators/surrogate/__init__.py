"""Learning a costly solver, and auditing what was learnt with true calls."""
