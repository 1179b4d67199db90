"""Recognise designs on which leaving one run out is far easier than predicting a new theta."""

import numpy as np

from pmcalib.backend.runtime.rows import distinct_rows


def shares_lines(t: np.ndarray) -> bool:
    """Whether most thetas have two others that differ from them in one parameter alone.

    So it is in factorial and one-at-a-time designs.
    """
    t = t[distinct_rows(t)[0]]
    t = t[:, np.ptp(t, axis=0) > 0]
    if t.shape[1] < 2:
        return False
    # A parameter that is free beside one with a few levels makes lines too, but harmless ones.
    few = [k for k, column in enumerate(t.T) if len(np.unique(column)) <= 0.6 * len(t)]
    lines = [distinct_rows(np.delete(t, k, axis=1))[1] for k in few]
    others = sum(np.bincount(line)[line] - 1 for line in lines)
    return bool(np.mean(others >= 2) > 0.5)


def is_whole_grid(t: np.ndarray) -> bool:
    """Whether the thetas take at least half the combinations of their parameters' levels."""
    combinations = np.prod([float(len(np.unique(column))) for column in t.T])
    return bool(2 * len(distinct_rows(t)[0]) >= combinations)
