"""The bending resistance of a rectangular section of reinforced concrete, by strain compatibility."""

import numpy as np

# The parabola-rectangle law of EN 1992-1-1, and the modulus of the steel in MPa.
PEAK_STRAIN, ULTIMATE_STRAIN, STEEL_MODULUS = 0.002, 0.0035, 200e3
LAYERS, BISECTIONS = 200, 50


def resistance(fc, fy, depth, width, steel):
    """In kNm, from strengths in MPa and sizes in mm. A random argument has a value for each sample."""
    heights = (np.arange(LAYERS) + 0.5) / LAYERS
    stresses = 1 - (1 - np.minimum(ULTIMATE_STRAIN * heights / PEAK_STRAIN, 1)) ** 2
    fullness, centroid = stresses.mean(), 1 - np.average(heights, weights=stresses)
    low, high = 0 * depth, depth
    for _ in range(BISECTIONS):
        zone = (low + high) / 2
        tension = steel * np.minimum(fy, STEEL_MODULUS * ULTIMATE_STRAIN * (depth - zone) / zone)
        is_deep = fullness * fc * width * zone > tension
        low, high = np.where(is_deep, low, zone), np.where(is_deep, zone, high)
    return tension * (depth - centroid * zone) / 1e6
