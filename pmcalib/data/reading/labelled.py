"""The one form to which every accepted `y` is read: values, each with its row and its output.

Nothing here knows whether the rows are runs or experiments. Another quantity that goes with each
value, such as its sd, is an array of the shape of `values`: see `per_value.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pmcalib.data.grids.index import Index
from pmcalib.data.grids.variables import join_indexes
from pmcalib.data.tables.codes import Missing
from pmcalib.data.tables.outputs import in_memory
from pmcalib.data.tables.table import Table, shared_rows


@dataclass(frozen=True, eq=False)
class LabelledValues:
    """Every entry of a user's `y`, with NaN for a gap.

    Attributes
    ----------
    values : (rows, outputs), or (entries,) row after row if each row has its own grid
        Until `loaded`, it may be the user's memory-mapped or Dask array, with codes for gaps.
    row, output : int, shaped like `values`
        Each entry's row, and its position in `index`.
    index : Index or None
        The distinct outputs, or None for scalar output.
    row_labels, saved_rows : pandas.Index or None
        As `rows` and `saved_rows` in `Table`.
    column_names : tuple of str, or None
        The header of `y`.
    variables : dict
        The values of each output variable by themselves, if `y` has variables. Each may have
        variables in turn: `index` then calls 'u' within 'a' by the name 'a u'.
    order : int, as long as the last axis of `values`
        Where each entry stands among those of the `variables`, laid end to end along that axis.
    named_variables : bool
        False if we made up the variables' names.
    from_long : bool
        Whether a long table gave the values, so that `row_labels` are what the user calls the rows.
    reordered : bool
        Whether the rows are in another order than that in which they first appear in that table.
    captions : dict
        What plots call the values and their coordinates.
    """

    values: np.ndarray
    row: np.ndarray
    output: np.ndarray
    n_rows: int
    index: Index | None
    row_labels: pd.Index | None = None
    saved_rows: pd.Index | None = None
    column_names: tuple[str, ...] | None = None
    variables: Mapping[str, "LabelledValues"] = field(default_factory=dict)
    order: np.ndarray | None = None
    named_variables: bool = True
    from_long: bool = False
    reordered: bool = False
    captions: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def from_matrix(cls, values: np.ndarray, index: Index | None) -> "LabelledValues":
        """Rows that share their outputs. `row` and `output` take no memory."""
        row, output = np.broadcast_arrays(*np.indices(values.shape, sparse=True))
        return cls(values, row, output, len(values), index)

    @classmethod
    def from_curves(cls, curves: Sequence[np.ndarray], grids: Sequence[Index]) -> "LabelledValues":
        """Rows on grids of their own. Only the curves that are not all NaN have one in `grids`."""
        lengths = [len(curve) for curve in curves]
        row = np.repeat(np.arange(len(curves)), lengths)
        on_grid = np.repeat([has_values(curve) for curve in curves], lengths)
        places = Index.concatenate(grids or [Index(np.zeros((1, 1)))])
        first, position = places.distinct()
        output = np.zeros_like(row)
        output[on_grid] = position
        return cls(np.concatenate(curves), row, output, len(curves), places.take(first))

    @classmethod
    def from_variables(
        cls, variables: Mapping[str, "LabelledValues"], whole: object = None
    ) -> "LabelledValues":
        """Several variables with the same rows. `whole` is the `y` that they were split from."""
        parts = list(variables.values())
        n_rows = parts[0].n_rows
        shared_rows({f"y[{name!r}]": part.as_rows() for name, part in variables.items()})
        grids = [part.index or Index.from_count(1) for part in parts]
        index, order = join_indexes(list(variables), grids)
        if any(part.is_ragged for part in parts):
            # From each variable's outputs to their positions in `index`.
            positions = np.split(np.argsort(order), np.cumsum([len(grid) for grid in grids]))
            output = [positions[k][part.output] for k, part in enumerate(parts)]
            row = np.concatenate([part.row.ravel() for part in parts])
            order = np.argsort(row, kind="stable")
            values = _interleave([part.values for part in parts], order, ragged=True)
            joined = cls(values, row[order], _interleave(output, order, ragged=True), n_rows, index)
        elif isinstance(whole, np.memmap) and _alternate(order, len(parts)):
            joined = cls.from_matrix(whole.reshape(n_rows, -1), index)  # which copies nothing
        else:
            values = _interleave([part.values for part in parts], order, ragged=False)
            joined = cls.from_matrix(values, index)
        labels = next((part.row_labels for part in parts if part.row_labels is not None), None)
        return replace(joined, row_labels=labels, variables=variables, order=order)

    @property
    def is_ragged(self) -> bool:
        """Whether each row has its own grid."""
        return self.values.ndim == 1

    @property
    def row_names(self) -> np.ndarray:
        """What messages call each row: its label in a long table, or else its number."""
        return np.asarray(self.row_labels) if self.from_long else np.arange(self.n_rows)

    def join(self, by_variable: Sequence[np.ndarray]) -> np.ndarray:
        """Arrays shaped like the values of each variable, as one that is shaped like `values`."""
        return _interleave(by_variable, self.order, ragged=self.is_ragged)

    def loaded(self, missing: Missing) -> "LabelledValues":
        """With the values in memory, and NaN for the numbers that mean no value."""
        variables = {name: part.loaded(missing) for name, part in self.variables.items()}
        values = missing.without_numbers(in_memory(self.values))
        return replace(self, values=values, variables=variables)

    def filled_rows(self) -> np.ndarray:
        """Whether each row has a value, once `loaded`."""
        return np.bincount(self.row[~np.isnan(self.values)], minlength=self.n_rows) > 0

    def as_rows(self, filled: np.ndarray | bool = True) -> Table:
        """What `shared_rows` needs of `y`: the rows' labels, and which rows are `filled`."""
        column = np.where(filled, np.zeros(self.n_rows), np.nan)
        return Table(column[:, None], rows=self.row_labels, saved_rows=self.saved_rows)

    def refuse_transposed(self, inputs: Table, argument: str, noun: str) -> None:
        """Refuse a matrix that has a column, and not a row, for each row of the `inputs`."""
        for part in self.variables.values() or [self]:
            shape = part.values.shape
            if part.index is not None and shape[1:] == (len(inputs),) != shape[:1]:
                raise ValueError(
                    f"`y` has shape {shape} but `{argument}` has {len(inputs)} rows, so `y` looks "
                    f"transposed. It needs one row per {noun}: pass `y.T`."
                )


def has_values(curve: np.ndarray) -> bool:
    """Whether a curve is more than gaps. If it is not, its grid may hold anything."""
    return not np.isnan(curve).all()


def _alternate(order: np.ndarray, n_variables: int) -> bool:
    """Whether `order` is that of a flattened `(outputs, variables)` array."""
    return np.array_equal(order.reshape(-1, n_variables).T.ravel(), np.arange(len(order)))


def _interleave(
    arrays: Sequence[np.ndarray], order: np.ndarray | None, *, ragged: bool
) -> np.ndarray:
    flat = [array.ravel() for array in arrays] if ragged else arrays
    return np.concatenate(flat, axis=-1)[..., order]
