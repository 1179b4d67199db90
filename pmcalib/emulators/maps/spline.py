"""Cubic B-splines on even grids, each row read at places of its own."""

import numpy as np
from scipy import ndimage


def coefficients(values: np.ndarray) -> np.ndarray:
    """Of the splines through `values`, along the last axis."""
    return ndimage.spline_filter1d(values, 3, axis=-1, mode="nearest")


def read(rows: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The splines `(n or 1, variables, knots)` and their slopes at `places` `(n, m)`, in knots.

    Both results are `(n, variables, m)`. Beyond the second knot from each end a spline is flat.
    """
    count = rows.shape[-1]
    inside = np.clip(places, 1, count - 2)
    first = np.minimum(inside.astype(int), count - 3)
    share = (inside - first)[:, None]
    starts = count * np.arange(rows.size // count)
    at = starts.reshape(*rows.shape[:2], 1) + first[:, None]
    flat = rows.ravel()
    a, b, c, d = (flat[at + k] for k in (-1, 0, 1, 2))
    linear = (c - a) / 2
    square = (a + c) / 2 - b
    cube = (d - a) / 6 + (b - c) / 2
    values = (a + 4 * b + c) / 6 + share * (linear + share * (square + share * cube))
    return values, (linear + share * (2 * square + 3 * share * cube)) * (inside == places)[:, None]
