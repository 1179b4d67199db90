"""How the measurements are arranged, and what the user calls them."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from pmcalib.analysis.diagnosis.context import of_source
from pmcalib.backend.runtime.rows import distinct_rows, split_by
from pmcalib.model.calibration import Calibration
from pmcalib.model.member import Member

# With more output variables than this, they are searched for a pattern all together.
_MOST_KINDS = 6


class Subset(NamedTuple):
    """Some measurements, and the words for them or for what they lie along."""

    words: str
    rows: np.ndarray


class Arrangement:
    """Where one member's measurements lie.

    Attributes
    ----------
    rows : (measurements,) int
        Their positions in the calibration's `y`.
    kind : (measurements,) int
        The output variable or label of each.
    """

    def __init__(self, member: Member, start: int) -> None:
        self.member = member
        problem = member.problem
        points = problem.points
        cell = problem.noise.cell
        self.rows = start + np.arange(len(cell))
        self.experiment = problem.noise.experiment
        self._site = points.site[cell]
        index = None if points.index is None else points.index.as_shown().take(cell)
        self._index = index
        self._coordinates = np.empty((len(cell), 0)) if index is None else index.coordinates
        labels = np.full(len(cell), "") if index is None or index.labels is None else index.labels
        self._labels, self.kind = np.unique(labels, return_inverse=True)

    @classmethod
    def all(cls, calibration: Calibration) -> list["Arrangement"]:
        starts = np.cumsum([0, *(len(member.problem.y) for member in calibration.members)])
        return [cls(*pair) for pair in zip(calibration.members, starts[:-1], strict=True)]

    @property
    def may_be_autocorrelated(self) -> bool:
        """Whether `Noise(autocorrelated=True)` applies, and is not yet in the model."""
        taken = self.member.noise.options.autocorrelated or self.member.problem.field.blocks
        return self._coordinates.shape[1] == 1 and not taken

    def describe(self, row: int) -> str:
        """Where the calibration's measurement `row` was made."""
        i = row - self.rows[0]
        index = self._index
        words = self._experiment(self.experiment[i])
        if index is None:
            return words
        axes = zip(index.axis_names, index.spell(i), strict=True)
        label = [] if index.labels is None else [repr(str(self._labels[self.kind[i]]))]
        return f"{words} at {', '.join([*label, *(f'{name} = {at}' for name, at in axes)])}"

    def _experiment(self, number: int) -> str:
        problem = self.member.problem
        controls = problem.points.controls
        site = self._site[np.argmax(self.experiment == number)]
        pairs = [
            f"{name} = {controls.spell(j, problem.points.x[site, j])}"
            for j, name in enumerate(controls.names)
        ]
        if len(pairs) > 3:
            pairs[3:] = ["..."]
        where = f" ({', '.join(pairs)})" if pairs else ""
        return f"{problem.field.describe(number)}{where}{of_source(self.member)}"

    def experiments(self) -> list[np.ndarray]:
        """The rows of each experiment, if there are several."""
        each = split_by(self.experiment)
        return [self.rows[at] for at in each if 1 < len(at) < len(self.rows)]

    def name_experiment(self, rows: np.ndarray) -> str:
        return f"the experiment in {self._experiment(self.experiment[rows[0] - self.rows[0]])}"

    def variables(self) -> list[Subset]:
        """The output variables with several measurements each, or all together if just one."""
        source = of_source(self.member)
        if len(self._labels) == 1:
            return [Subset(f"the measurements{source}", self.rows)]
        pairs = zip(self._labels, split_by(self.kind), strict=True)
        return [Subset(f"{str(n)!r}{source}", self.rows[at]) for n, at in pairs if len(at) > 1]

    def categories(self) -> list[Subset]:
        """The measurements at each level of each categorical control."""
        points = self.member.problem.points
        groups = [
            Subset(
                f"the experiments with {points.controls.names[j]} = {level!r}"
                + of_source(self.member),
                self.rows[points.x[self._site, j] == code],
            )
            for j, levels in points.controls.levels.items()
            for code, level in enumerate(levels)
        ]
        return [group for group in groups if 1 < len(group.rows) < len(self.rows)]

    def axes(self) -> Iterator[tuple[Subset, np.ndarray]]:
        """Each variable along each coordinate and control, with its places on (0, 1) by rank."""
        points = self.member.problem.points
        axes = [
            (repr(name), points.x[self._site, j])
            for j, name in enumerate(points.controls.names)
            if j not in points.controls.levels
        ]
        if self._index is not None:
            names = [repr(n) if self._index.names else "the index" for n in self._index.axis_names]
            axes += zip(names, self._coordinates.T, strict=True)
        groups = self.variables()
        if len(groups) > _MOST_KINDS:
            groups = [Subset(f"the measurements{of_source(self.member)}", self.rows)]
        for words, rows in groups:
            for name, values in axes:
                rank = rankdata(values[rows - self.rows[0]], "dense")
                if rank.max() > 2:
                    yield Subset(f"{words} along {name}", rows), (rank - 0.5) / rank.max()

    @cached_property
    def neighbours(self) -> list[Subset]:
        """Pairs of rows, `(2, pairs)`: adjacent within a curve, and alike but for their site."""
        points = self.member.problem.points
        sets = []
        if self._coordinates.size:
            curve = distinct_rows(np.column_stack([self.experiment, self.kind]))[1]
            sets.append(("along the index", _pairs(self._coordinates, curve)))
        if len(points.controls):
            output = distinct_rows(np.column_stack([self._coordinates, self.kind]))[1]
            sets.append(("between nearby sites", _pairs(points.unit_x[self._site], output)))
        source = of_source(self.member)
        return [Subset(words + source, self.rows[pairs]) for words, pairs in sets if pairs.size]


def describe_place(members: list[Arrangement], row: int) -> str:
    """Where the calibration's measurement `row` was made, in whichever member has it."""
    return next(measured for measured in members if row <= measured.rows[-1]).describe(row)


def _pairs(places: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Each measurement with the next on a line, or else its nearest two, within its group."""
    places = places[:, np.ptp(places, axis=0) > 0]
    if places.shape[1] <= 1:
        order = np.lexsort([*places.T, group])
        return np.array([order[:-1], order[1:]])[:, np.diff(group[order]) == 0]
    unit = places / np.ptp(places, axis=0)
    apart = np.column_stack([unit, 2.0 * unit.shape[1] * group])
    near = KDTree(apart).query(apart, k=min(3, len(apart)))[1]
    first = np.arange(len(near)).repeat(near.shape[1])
    other = near.ravel()
    kept = (first != other) & (group[first] == group[other])
    return np.unique(np.sort([first[kept], other[kept]], axis=0), axis=1)
