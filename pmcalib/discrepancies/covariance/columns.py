"""The inputs that a user's covariance function sees."""

import numpy as np
from pymc.gp.cov import BaseCovariance, Coregion, Stationary

from pmcalib.backend.runtime.messages import counted, listing
from pmcalib.data.grids.index import Index
from pmcalib.data.points import Points
from pmcalib.discrepancies.covariance.anatomy import is_stationary, leaves, reads_as_number
from pmcalib.discrepancies.problem import Problem


class Columns:
    """The controls, the index's coordinates and, if `cov_func` has room for it, the label.

    Attributes
    ----------
    names : tuple of str
    levels : dict
        From each categorical column to what its values count.
    """

    def __init__(self, cov_func: BaseCovariance, problem: Problem) -> None:
        points = problem.points
        whole = problem.domain.index
        controls = points.controls
        self._order = problem.source.control_order(points.controls)
        # Labels that are all numbers, such as a table's header of times, are a grid.
        self._numeric = whole is not None and whole.as_numbers() is not None
        known = [] if whole is None or whole.labels is None else list(whole.labels)
        self._labels = list(dict.fromkeys([*known, *self._outputs(points)[1]]))
        index = self._index(points)
        labelled = index is not None and index.labels is not None

        self.names = (
            *(controls.names[i] for i in self._order),
            *(index.axis_names if index else ()),
        )
        self.levels = {
            k: controls.levels[i] for k, i in enumerate(self._order) if i in controls.levels
        }
        width = getattr(cov_func, "input_dim", len(self.names))
        self._label_column = labelled and width == len(self.names) + 1
        if self._label_column:
            self.levels[len(self.names)] = tuple(map(str, self._labels))
            self.names += ("output",)
        if width != len(self.names):
            raise ValueError(self._wrong_width(width, labelled))

        self._origin = np.zeros(width)
        centred = np.ones(width, dtype=bool)
        for piece, read in leaves(cov_func, np.arange(width)):
            centred[read] &= is_stationary(piece)
            shape = piece.ls.type.shape if isinstance(piece, Stationary) else ()
            if shape not in ((), (1,), (None,), (len(read),)):
                raise ValueError(
                    f"`cov_func` gives {type(piece).__name__} lengthscales of shape {shape} for "
                    f"{counted(len(read), 'column')}. Give one, or one for each active column."
                )
            for column in read:
                self._require_suitable(piece, int(column))
        # PyMC expands squared distances, which loses all their digits for inputs such as dates.
        self._origin = np.where(centred, self.read(points)[0].mean(axis=0), 0)

    def read(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's inputs, `(cells, columns)`, and which independent process it belongs to."""
        coordinates, labels = self._outputs(points)
        codes = {label: i for i, label in enumerate(dict.fromkeys([*self._labels, *labels]))}
        code = np.array([codes[label] for label in labels] or [0] * len(points))
        inputs = np.hstack([points.x[points.site][:, self._order], coordinates])
        if not self._label_column:
            return inputs - self._origin, np.unique(code, return_inverse=True)[1]
        if len(codes) > len(self._labels):
            raise ValueError(
                f"`cov_func` has no code for the outputs {listing([*codes][len(self._labels) :])}. "
                "Leave them out of `index`."
            )
        return np.column_stack([inputs, code]) - self._origin, np.zeros_like(code)

    def _index(self, points: Points) -> Index | None:
        if points.index is not None and self._numeric:
            return points.index.numeric()
        return points.index

    def _outputs(self, points: Points) -> tuple[np.ndarray, list[str]]:
        """Each cell's coordinates, and its label if there are any."""
        index = self._index(points)
        if index is None:
            return np.empty((len(points), 0)), []
        return index.coordinates, [] if index.labels is None else index.labels.tolist()

    def _wrong_width(self, width: int, labelled: bool) -> str:
        count = len(self.names)
        mend = (
            f"Give every piece input_dim={count}, and choose among the columns with `active_dims`."
        )
        if not count:
            mend = "Use `pm.gp.cov.Constant`, or give the field data `x` or `index`."
        if labelled:
            mend += " One more column would hold the output's label."
        return (
            f"`cov_func` has input_dim={width}, but the discrepancy has {counted(count, 'input')}, "
            f"the controls and then the index: [{listing(self.names)}]. {mend}"
        )

    def _require_suitable(self, piece: BaseCovariance, column: int) -> None:
        name = self.names[column]
        levels = self.levels.get(column, ())
        if len(levels) > 2 and reads_as_number(piece):
            raise ValueError(
                f"`cov_func` applies {type(piece).__name__} to column {column}, {name!r}, whose "
                f"categories {listing(levels)} have no order or distance. Use `pm.gp.cov.Coregion` "
                "for that column, or leave it out with `active_dims`."
            )
        size = piece.B.type.shape[0] if isinstance(piece, Coregion) else None
        if levels and size is not None and size != len(levels):
            raise ValueError(
                f"`cov_func` has a Coregion of size {size} for column {column}, {name!r}, which "
                f"counts {listing(levels)}. Give it a row for each, in that order."
            )
