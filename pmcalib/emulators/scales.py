"""Groups of outputs that share a unit, and so are given one scale, range and transform."""

import numpy as np

from pmcalib.data.grids.index import Index


def scale_groups(index: Index | None, scaling: str = "auto") -> np.ndarray:
    """For each output, a number from 0 that it shares with those on the same scale."""
    if scaling not in ("auto", "pooled", "per_output"):
        raise ValueError(f"scaling={scaling!r} is unknown. Use 'auto', 'pooled' or 'per_output'.")
    count = 1 if index is None else len(index)
    if scaling == "pooled" or index is None:
        return np.zeros(count, dtype=int)
    # Only outputs that the user put on a grid are sure to share a unit.
    if scaling == "per_output" or index.positional:
        return np.arange(count)
    if index.labels is None or index.as_numbers() is not None:
        return np.zeros(count, dtype=int)
    return np.unique(index.labels, return_inverse=True)[1]


def group_sd(variance: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each member, the root of its group's mean `variance`."""
    return np.sqrt(np.bincount(groups, variance) / np.bincount(groups))[groups]


def group_range(
    low: np.ndarray, high: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each member, the least `low` and the greatest `high` in its group."""
    least = np.full(groups.max() + 1, np.inf)
    most = np.full(groups.max() + 1, -np.inf)
    np.minimum.at(least, groups, low)
    np.maximum.at(most, groups, high)
    return least[groups], most[groups]
