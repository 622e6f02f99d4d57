"""The sampling density: a Gaussian mixture, its first shapes, and its fit. Nothing here makes a call."""
