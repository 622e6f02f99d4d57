"""Guards of floating-point arithmetic and of memory, which change no answer."""

# Stands in for 0 in a divisor or a logarithm. Its inverse is still finite.
TINY = 1e-300
# Arrays are worked through in parts of about so many numbers (16 MB), as a formula makes several copies.
NUMBERS_AT_ONCE = 2**21
# The same (64 MB) where the array is built once, or where a split would cost a further batch of solver calls.
MOST_NUMBERS_AT_ONCE = 2**23
