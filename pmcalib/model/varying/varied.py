"""Read the `Varying` priors: which parameters vary, and which unit each experiment belongs to."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.messages import counted, listing
from pmcalib.backend.runtime.types import Prior, PriorsLike
from pmcalib.data.experiments import match_experiments, savable_labels
from pmcalib.data.grids.index import safe_name
from pmcalib.data.measurements import Measurements
from pmcalib.data.tables.inputs import Inputs
from pmcalib.data.tables.names import find_names, tidy, tidy_names
from pmcalib.discrepancies.problem import Problem
from pmcalib.model.varying.population import Scale
from pmcalib.priors.varying import Variation, Varying


@dataclass(frozen=True, eq=False)
class Varied:
    """One parameter that has its own value in each *unit*, which is a group of experiments.

    A calibration numbers its parameters and experiments across all its sources. A source's
    `ThetaMap` has a copy in the source's own numbering.

    Attributes
    ----------
    position : int
        In theta.
    labels : (units,)
    unit : (experiments,) int
        It is 0 for the experiments of a source that does not take the parameter.
    by : str or None
        The control input whose values are the labels, if one is.
    spread : prior or None
        The user's, for the sd between units.
    """

    name: str
    position: int
    scale: Scale
    labels: np.ndarray
    unit: np.ndarray
    by: str | None
    spread: Prior | None

    @property
    def key(self) -> str:
        """The name of its units among the values."""
        return f"{safe_name(self.name)}_units"

    @property
    def spread_key(self) -> str:
        """The name of their sd among the values."""
        return f"{safe_name(self.name)}_spread"

    @property
    def dimension(self) -> str:
        """The dimension along which a posterior lists its units."""
        return f"{safe_name(self.name)}_unit"

    @property
    def identity(self) -> str:
        """What a fingerprint records of it."""
        words = repr((self.labels.tolist(), self.unit.tolist(), self.scale.logged))
        return f"Varying {self.name} {zlib.crc32(words.encode())}"


def read_varying(
    problems: Mapping[str, Problem], parameters: Inputs, priors: PriorsLike | None
) -> tuple[list[Varied], PriorsLike | None]:
    """The parameters that vary, coarsest first, and `priors` with their means in their place.

    `problems` are by source, and `parameters` are those of the whole calibration.
    """
    if not isinstance(priors, Mapping):
        return [], priors
    means = dict(priors)
    variations: dict[int, Variation] = {}
    positions = find_names(tidy_names(priors, "priors"), parameters.names)
    for (key, prior), position in zip(priors.items(), positions.tolist(), strict=True):
        if isinstance(prior, Varying) and (position >= 0 or key == "theta"):
            for i in [position] if position >= 0 else range(len(parameters)):
                variations[i] = core(prior)
            means[key] = core(prior).mean
    varied = [_read(problems, parameters, i, given) for i, given in sorted(variations.items())]
    return sorted(varied, key=lambda parameter: len(parameter.labels)), means


def sites_of(problem: Problem) -> np.ndarray:
    """`(experiments,)`: the site of each."""
    site = np.empty(len(problem.field.rows), dtype=int)
    site[problem.noise.experiment] = problem.points.site[problem.noise.cell]
    return site


def _read(
    problems: Mapping[str, Problem], parameters: Inputs, position: int, given: Variation
) -> Varied:
    name = parameters.names[position]
    low = float(parameters.low[position])
    high = float(parameters.high[position])
    if low == high:
        raise ValueError(f"{name!r} cannot vary, since its `bounds` are equal. Widen them.")
    takers = {
        source: problem
        for source, problem in problems.items()
        if find_names([name], problem.domain.parameters.names)[0] >= 0
    }

    control = None
    if isinstance(given.by, pd.Series):
        labels = _sortable(_given_labels(given.by, [p.field for p in takers.values()], name))
    elif given.by is not None and _is_control(given.by, takers, name):
        control = tidy(given.by)
        labels = _sortable([_control_labels(control, problem) for problem in takers.values()])
    else:
        labels = pd.concat([_experiment_labels(s, p.field) for s, p in takers.items()])
    codes, distinct = pd.factorize(labels, sort=True)
    if len(distinct) < 2 and given.spread is None:
        raise ValueError(
            f"{name!r} is `Varying`, but the field data have one unit, which says nothing of a "
            "spread. Give each experiment its own row of `y`, or give `spread=`."
        )

    takes = np.concatenate([np.full(len(p.field.rows), s in takers) for s, p in problems.items()])
    unit = np.zeros(len(takes), dtype=int)
    unit[takes] = codes
    scale = Scale(low, high, position in parameters.logged)
    return Varied(name, position, scale, savable_labels(distinct), unit, control, given.spread)


def _is_control(by: str, problems: Mapping[str, Problem], name: str) -> bool:
    """Whether `by` names a control input of every source. The only other name is "experiment"."""
    for problem in problems.values():
        controls = problem.points.controls.names
        if find_names([tidy(by)], controls)[0] < 0:
            if by == "experiment":
                return False
            raise ValueError(
                f"{name!r} varies by={by!r}, which is not among the control inputs "
                f"[{listing(controls)}]. Name one of those, or give a label for each experiment."
            )
    return True


def _control_labels(control: str, problem: Problem) -> pd.Series:
    controls = problem.points.controls
    column = controls.columns(problem.points.x)[find_names([control], controls.names)[0]]
    return pd.Series(column[sites_of(problem)])


def _experiment_labels(source: str, field: Measurements) -> pd.Series:
    """Experiments of different sources are different units, as they are in LOO."""
    labels = pd.Series(field.rows if field.labels is None else field.labels)
    return pd.Series([f"{source}::{v}" for v in savable_labels(labels)]) if source else labels


def _given_labels(by: pd.Series, fields: Sequence[Measurements], name: str) -> list[pd.Series]:
    """For each source. A list runs through the sources' rows in turn, or else serves each."""
    ends = np.cumsum([0, *(field.n_rows for field in fields)])
    by_position = by.index.equals(pd.RangeIndex(len(by)))
    pieces = [by] * len(fields)
    if len(fields) > 1 and by_position and len(by) == ends[-1]:
        pieces = [by.iloc[a:b].reset_index(drop=True) for a, b in pairwise(ends)]
    return [_of_experiments(*pair, name) for pair in zip(pieces, fields, strict=True)]


def _of_experiments(labels: pd.Series, field: Measurements, name: str) -> pd.Series:
    """The labels of the rows that have a measurement."""
    rows = field.rows
    matched = match_experiments(field, labels.index, "by")
    if matched is not None:
        labels = labels.iloc[matched]
    elif len(labels) in (field.n_rows, rows.max() + 1):
        labels = labels.iloc[rows]
    if len(labels) != len(rows):
        raise ValueError(
            f"`by` has {counted(len(labels), 'label')} for {name!r}, but the field data have "
            f"{counted(len(rows), 'experiment')}. Give one for each row of `y` that has a "
            "measurement."
        )
    missing = labels.isna().to_numpy()
    if missing.any():
        raise ValueError(
            f"`by` has no label for {name!r} in row {rows[missing][0]}. Give each experiment one."
        )
    return labels


def _sortable(by_source: Sequence[pd.Series]) -> pd.Series:
    """The sources' labels end to end, as numbers or else as text."""
    labels = pd.concat(by_source)
    return labels if labels.dtype.kind in "iuf" else labels.astype(str)
