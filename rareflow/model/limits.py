"""Sizes past which a model is refused at once, before it can exhaust time or memory."""

from rareflow.errors import ModelError

VECTOR_LENGTH = 100_000
STEPS = 1_000_000
MODES = 100_000
LEVELS = 64
CORRELATED_INPUTS = 3_000
STATES = 1_000
NUMBERS_PER_SAMPLE = 20_000_000
OPERATIONS = 500_000


def whole_number(value: float, what: str, lowest: int, highest: int) -> int:
    """The value as an integer, allowing for the rounding of float arithmetic."""
    if not abs(value) < float("inf") or abs(value - round(value)) > 1e-9:
        raise ModelError("not-whole", f"{what} must be a whole number, not {value:.12g}")
    if value < lowest:
        raise ModelError("out-of-range", f"{what} must be at least {lowest}, not {value:g}")
    if value > highest:
        raise ModelError("too-large", f"{what} is {value:g}, past the limit of {highest:,}")
    return round(value)
