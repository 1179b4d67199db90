"""Where a user asks for a prediction, as cells of each source."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmcalib.analysis.prediction.units import choose_units
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.data.grids.index import Index
from pmcalib.data.grids.interpolation import read_outputs
from pmcalib.data.points import Points
from pmcalib.data.tables.inputs import Inputs
from pmcalib.data.tables.names import locate_names, tidy
from pmcalib.model.calibration import Member
from pmcalib.model.shared import common_controls, in_terms_of, why_unlike
from pmcalib.model.varying.units import distinct_points


@dataclass(frozen=True, eq=False)
class Request:
    """Every one of `outputs` at every one of `sites`, for some of the sources.

    Attributes
    ----------
    points : list of Points
        For each source, its measured cells followed by the new ones.
    cells : dict
        From the position of each source that is asked for to its cells, `(sites, outputs)`.
    unit : (sites, varied parameters) int, or None
    """

    controls: Inputs
    sites: np.ndarray
    outputs: Index | None
    points: list[Points]
    cells: dict[int, np.ndarray]
    unit: np.ndarray | None = None


def read_request(
    members: Sequence[Member], source: Any, x: Any, index: Any, n_draws: int, unit: object = None
) -> Request:
    """Check the arguments of `predict`."""
    problems = {i: members[i].problem for i in _choose(members, source)}
    first = next(iter(problems.values()))
    outputs = {i: read_outputs(index, problem.domain.index) for i, problem in problems.items()}
    shown = next(iter(outputs.values()))
    controls = first.points.controls
    sites = first.points.x
    if len(problems) > 1:
        reason = why_unlike({member.name: member.problem for member in members})
        if reason is None and not all(_same(shown, own) for own in outputs.values()):
            reason = "their outputs differ"
        if reason is not None:
            raise ValueError(
                f"The sources cannot be predicted side by side: {reason}. Choose one of "
                f"{listing(member.name for member in members)} with `source=`."
            )
        controls = common_controls(list(problems.values()))
        sites = np.vstack([in_terms_of(controls, p.points) for p in problems.values()])
        sites = sites[distinct_rows(sites)[0]]
    if x is not None:
        sites = controls.read(x, "x")
    codes = None
    if (units := members[0].units) is not None:
        sites, codes = choose_units(units, first.points, None if x is None else sites, unit)
    elif unit is not None:
        raise ValueError("`unit` only applies to a model with a `Varying` parameter. Leave it out.")

    count = len(problems) * len(sites) * (1 if shown is None else len(shown))
    job = f"Predicting {count} values at {n_draws} draws"
    require_memory(48.0 * count * n_draws, job, "Use fewer `draws`, sites or outputs.")
    points = [member.problem.points for member in members]
    cells = {}
    asked = Points(controls, sites, np.arange(len(sites)), None)
    for i, problem in problems.items():
        own = sites if len(problems) == 1 else in_terms_of(problem.points.controls, asked)
        if x is not None or len(problems) > 1:
            problem.domain.warn_of_sites(own, "`x` has sites")
        points[i], cells[i] = _extend(problem.points, own, outputs[i], codes)
    return Request(controls, sites, shown, points, cells, codes)


def _choose(members: Sequence[Member], source: Any) -> list[int]:
    if source is None:
        return list(range(len(members)))
    if not members[0].name:
        raise ValueError("`source` only applies to a `multi_source_model`. Leave it out.")
    return locate_names([tidy(source)], [member.name for member in members], "source").tolist()


def _same(a: Index | None, b: Index | None) -> bool:
    if a is None or b is None:
        return a is b
    return np.array_equal(a.coordinates, b.coordinates) and np.array_equal(a.labels, b.labels)  # type: ignore[arg-type]


def _extend(
    field: Points, sites: np.ndarray, outputs: Index | None, unit: np.ndarray | None
) -> tuple[Points, np.ndarray]:
    """The measured cells followed by the new ones, and the cell of each `(site, output)`."""
    count = 1 if outputs is None else len(outputs)
    site, output = np.divmod(np.arange(len(sites) * count), count)
    index = None
    if field.index is not None and outputs is not None:
        both = [field.index, outputs.take(output)]
        if (field.index.labels is None) != (outputs.labels is None):
            both = [part.as_numbers() or part for part in both]
        index = Index.concatenate(both)
    rows = np.concatenate([field.site, field.n_sites + site])
    x = np.vstack([field.x, sites])
    if field.unit is None or unit is None:
        points, cell = Points.distinct(field.controls, x, rows, index, kept=field)
    else:
        points, cell = distinct_points(field, x, np.vstack([field.unit, unit]), rows, index)
    return points, cell[len(field) :].reshape(len(sites), count)
