"""Which unit each site belongs to, and so which theta it has."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import counted, listing
from pmcalib.backend.runtime.types import Value
from pmcalib.data.experiments import match_experiments, savable_labels
from pmcalib.data.grids.index import Index, safe_name
from pmcalib.data.measurements import Measurements
from pmcalib.data.points import Points
from pmcalib.data.tables.names import find_names, tidy
from pmcalib.discrepancies.part import Part
from pmcalib.discrepancies.problem import Problem
from pmcalib.emulators.source import PosteriorRegion, Source
from pmcalib.likelihood.layout import Layout, Values, pick_rows
from pmcalib.model.varying.population import Scale
from pmcalib.priors.book import Priors
from pmcalib.priors.varying import Variation


@dataclass(frozen=True, eq=False)
class Varied:
    """One parameter that varies.

    Attributes
    ----------
    position : int
        In theta.
    labels : (units,)
    unit : (experiments,) int
    control : int or None
        The control input whose values are the labels, if one is.
    """

    name: str
    position: int
    scale: Scale
    labels: np.ndarray
    unit: np.ndarray
    control: int | None

    @classmethod
    def read(cls, problem: Problem, position: int, given: Variation) -> "Varied":
        """Check a user's `Varying` against the problem."""
        p = problem.domain.parameters
        points = problem.points
        rows = problem.field.rows
        name = p.names[position]
        by = given.by
        control = None
        if p.low[position] == p.high[position]:
            raise ValueError(f"{name!r} cannot vary, since its `bounds` are equal. Widen them.")
        if isinstance(by, pd.Series):
            by = _of_experiments(by, problem.field, name)
        elif by is not None:
            control = int(find_names([tidy(by)], points.controls.names)[0])
            if control >= 0:
                by = _sortable(
                    pd.Series(points.controls.columns(points.x)[control][sites_of(problem)])
                )
            elif by == "experiment":
                by = control = None
            else:
                raise ValueError(
                    f"{name!r} varies by={by!r}, which is not among the control inputs "
                    f"[{listing(points.controls.names)}]. Name one of those, or give a label for "
                    "each experiment."
                )
        own = rows if problem.field.labels is None else problem.field.labels
        labels = pd.Series(own) if by is None else by
        unit, distinct = pd.factorize(labels, sort=True)
        if len(distinct) < 2 and given.spread is None:
            raise ValueError(
                f"{name!r} is `Varying`, but the field data have one unit, which says nothing of a "
                "spread. Give each experiment its own row of `y`, or give `spread=`."
            )
        scale = Scale(float(p.low[position]), float(p.high[position]), position in p.logged)
        return cls(name, position, scale, savable_labels(distinct), unit, control)

    @property
    def key(self) -> str:
        """The name of its units among the values."""
        return f"{safe_name(self.name)}_units"

    @property
    def spread_key(self) -> str:
        return f"{safe_name(self.name)}_spread"

    @property
    def dimension(self) -> str:
        return f"{safe_name(self.name)}_unit"

    @property
    def identity(self) -> str:
        """What a fingerprint records of it."""
        words = repr((self.labels.tolist(), self.unit.tolist(), self.scale.logged))
        return f"Varying {self.name} {zlib.crc32(words.encode())}"


def sites_of(problem: Problem) -> np.ndarray:
    """The site of each experiment."""
    site = np.empty(len(problem.field.rows), dtype=int)
    site[problem.noise.experiment] = problem.points.site[problem.noise.cell]
    return site


def _of_experiments(labels: pd.Series, field: Measurements, name: str) -> pd.Series:
    """The labels of the rows that have a measurement."""
    rows = field.rows
    if (at := match_experiments(field, labels.index, "by")) is not None:
        labels = labels.iloc[at]
    elif len(labels) in (field.n_rows, rows.max() + 1):
        labels = labels.iloc[rows]
    if len(labels) != len(rows):
        raise ValueError(
            f"`by` has {counted(len(labels), 'label')} for {name!r}, but the field data have "
            f"{counted(len(rows), 'experiment')}. Give one for each row of `y` that has a "
            "measurement."
        )
    if (missing := labels.isna().to_numpy()).any():
        raise ValueError(
            f"`by` has no label for {name!r} in row {rows[missing][0]}. Give each experiment one."
        )
    return _sortable(labels)


def _sortable(labels: pd.Series) -> pd.Series:
    return labels if labels.dtype.kind in "iuf" else labels.astype(str)


def distinct_points(
    like: Points, x: np.ndarray, unit: np.ndarray, row: np.ndarray, index: Index | None
) -> tuple[Points, np.ndarray]:
    """`Points.distinct`, for sites that differ if their units do. Those of `like` stay distinct."""
    both = np.hstack([x, unit])
    scales = np.hstack([like.x, np.zeros((like.n_sites, unit.shape[1]))])
    points, cell = Points.distinct(like.controls, both, row, index, replace(like, x=scales))
    x, unit = np.hsplit(points.x, [x.shape[1]])
    return replace(points, x=x.copy(), unit=unit.astype(int)), cell


@dataclass(frozen=True, eq=False)
class Units:
    """The parameters that vary, in the order of the columns of `Points.unit`.

    Attributes
    ----------
    pooled : Points
        The measured cells without their units, which is how a trend or discrepancy sees them.
    pools_sites : bool
        Whether the likelihood should treat the units at one `x` together. That shrinks what they
        share to its rank, but would enlarge an emulator's error.
    typical : dict or None
        The values at the posterior's mode.
    """

    varied: Sequence[Varied]
    n_parameters: int
    pooled: Points
    pools_sites: bool = False
    typical: Mapping[str, np.ndarray] | None = None

    def split(self, problem: Problem) -> Problem:
        """The problem in which experiments are replicates only within a unit."""
        pooled = problem.points
        noise = problem.noise
        unit = np.column_stack([own.unit for own in self.varied])
        index = pooled.index and pooled.index.take(noise.cell)
        x = pooled.x[sites_of(problem)]
        points, cell = distinct_points(pooled, x, unit, noise.experiment, index)
        layout = self.layout(problem.source, points, None)
        return replace(problem, points=points, noise=replace(noise, cell=cell), layout=layout)

    def thetas(self, unit: np.ndarray, values: Values) -> Value:
        """`(sites, parameters)`, for sites in these units."""
        axes = np.eye(self.n_parameters)
        shared = 1 - axes[[own.position for own in self.varied]].sum(axis=0)
        result = values["theta"] * shared
        for own, at in zip(self.varied, unit.T, strict=True):
            column = values[own.key]
            in_order = np.array_equal(at, np.arange(len(own.labels)))
            column = column if in_order and not isinstance(column, np.ndarray) else column[at]
            result = result + column[:, None] * axes[own.position]
        return result

    def layout(self, source: Source, points: Points, region: PosteriorRegion | None) -> Layout:
        """The source at `points`. A new unit has a number beyond those of the measured ones."""
        unit = points.unit
        assert unit is not None
        if region is not None and self.typical is not None:
            typical = dict(self.typical)
            for own, count in zip(self.varied, unit.max(axis=0) + 1, strict=True):
                new = np.full(max(count - len(own.labels), 0), np.median(typical[own.key]))
                typical[own.key] = np.append(typical[own.key], new)
            region = replace(region, theta=self.thetas(unit, typical))
        layout = source.layout(points, region)
        return layout.seen_through(lambda values: {**values, "theta": self.thetas(unit, values)})

    def pool(self, points: Points) -> tuple[Points, np.ndarray]:
        """The cells that remain distinct without their units, and which each of `points` is."""
        return Points.distinct(points.controls, points.x, points.site, points.index, self.pooled)

    def sites(self, points: Points) -> np.ndarray:
        """Each cell's site, for the likelihood."""
        if not self.pools_sites:
            return points.site
        pooled, cell = self.pool(points)
        return pooled.site[cell]


class Pooled(Part):
    """A trend or discrepancy, which is the same for all the units at one `x`."""

    def __init__(self, part: Part, units: Units) -> None:
        self._part = part
        self._units = units

    def declare(self, priors: Priors) -> None:
        self._part.declare(priors)

    def layout(self, points: Points) -> Layout:
        pooled, cell = self._units.pool(points)
        return self._part.layout(pooled).at(pick_rows(cell, len(pooled)))

    @property
    def is_provisional(self) -> bool:
        return self._part.is_provisional

    def refine(
        self, values: Values, log_density: float, pull: np.ndarray, precision: np.ndarray
    ) -> bool:
        return self._part.refine(values, log_density, pull, precision)

    def check(self, values: Values) -> None:
        self._part.check(values)
