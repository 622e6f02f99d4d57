"""What runs along time step by step: trains of independent values, and states."""
