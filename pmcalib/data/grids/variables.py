"""The grids of several output variables, apart and as one index."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pmcalib.data.grids.index import Index
from pmcalib.data.tables.names import names_any, pick


def grids_by_variable(index: Any, names: Sequence[str]) -> list[Any]:
    """A user's `index` for each variable: one for all, or a dict by variable."""
    if isinstance(index, Mapping) and names_any(index, names):
        return pick(index, names, "index")
    return [index] * len(names)


def join_indexes(names: Sequence[str], grids: Sequence[Index]) -> tuple[Index, np.ndarray]:
    """One index for all variables, and the order that it puts their concatenated outputs in.

    Variables that share a grid alternate, as in a flattened `(outputs, variables)` array.
    """
    grids = [grid.numeric() for grid in grids]
    if len({grid.positional for grid in grids}) > 1:
        raise ValueError("Only some variables of `y` carry coordinates. Give `index` for them all.")
    joined = Index.concatenate(grids)
    first, position = joined.distinct()
    variable = np.repeat(np.arange(len(names)), [len(grid) for grid in grids])
    shared = len(first) * len(names) == len(joined)
    order = np.lexsort((variable, position)) if shared else np.arange(len(joined))
    labels = np.array(names, dtype=str)[variable]
    if joined.labels is not None:
        labels = labels + " " + joined.labels
    return replace(joined, labels=labels).take(order), order
