"""The audited surrogate beside plain `auto`, with every limit state hidden in an extern."""
