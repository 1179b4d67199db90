"""Name the experiments, and pair them with what a user gives for each."""

import numpy as np
import pandas as pd

from pmcalib.data.measurements import Measurements
from pmcalib.data.reading.labels import locate_labels


def savable_labels(labels: pd.Index | pd.Series) -> np.ndarray:
    """Numbers, or else text, which any result can hold as a coordinate."""
    if labels.dtype.kind in "iuf":
        return np.asarray(labels)
    return np.array([", ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in labels])


def experiment_names(field: Measurements) -> np.ndarray:
    """Their labels in a long table, if those tell them apart, or else their rows of `y`."""
    named = field.labels is not None and field.labels.is_unique
    return savable_labels(field.labels) if named else field.rows  # type: ignore[arg-type]


def match_experiments(field: Measurements, keys: pd.Index, argument: str) -> np.ndarray | None:
    """The place of each experiment among `keys`, the index of a user's list of labels.

    It is None if they pair up by position. `from_long` sorts its experiments, so there a list that
    follows the user's table would be misread.
    """
    if field.labels is None:
        return None
    numbered = keys.dtype.kind in "iu" and keys.name is None
    if not numbered or not keys.equals(pd.RangeIndex(len(keys))):
        try:
            if keys.is_unique:
                return locate_labels(field.labels, keys.to_flat_index(), argument)
        except ValueError:
            # Plain numbers may be those of some rows of a table.
            if not numbered:
                raise
    if field.given.reordered:
        raise ValueError(
            f"`{argument}` gives its labels by position, but `from_long` has put the experiments "
            "in another order than the table's. Give a pandas Series that has the experiments as "
            "its index, such as `table.groupby('experiment')['batch'].first()`."
        )
    return None
