"""A solver that hands back its argument, and so hides a formula from the compiler."""

import numpy as np


def same(value: np.ndarray) -> np.ndarray:
    return value
