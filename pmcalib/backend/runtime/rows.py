"""Group the rows of an array."""

import numpy as np


def split_by(labels: np.ndarray, count: int = 0) -> list[np.ndarray]:
    """The positions of label 0, of label 1, and so on."""
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def distinct_rows(
    values: np.ndarray, tolerance: float = 1e-9, like: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Group rows that agree to within `tolerance` of each column's range, or to rounding.

    The ranges are those of `like`, if it is given.

    Returns
    -------
    first : (groups,)
        The first row of each group, in order of appearance.
    group : (rows,)
    """
    ranks = np.zeros((len(values), values.shape[1] + 1), dtype=int)
    for position, column in enumerate(values.T):
        order = np.argsort(column)
        usual = column if like is None else like[:, position]
        gap = max(tolerance * np.ptp(usual), 4 * np.spacing(np.abs(usual).max()))
        ranks[order[1:], position] = np.cumsum(np.diff(column[order]) > gap)
    _, first, group = np.unique(ranks, axis=0, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[group.ravel()]
