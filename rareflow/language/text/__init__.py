"""From a file to the tokens of its statements."""
