"""Building and printing expressions: operations, functions, and the handle that Python users hold."""
