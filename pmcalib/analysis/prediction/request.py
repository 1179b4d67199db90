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
from pmcalib.model.calibration import Calibration
from pmcalib.model.member import Member
from pmcalib.model.shared import common_controls, in_terms_of, why_unlike
from pmcalib.model.varying.units import distinct_points
from pmcalib.model.varying.varied import Varied


@dataclass(frozen=True, eq=False)
class Request:
    """Every one of `outputs` at every one of `sites`, for some of the sources.

    Attributes
    ----------
    points : list of Points
        For each source, its measured cells followed by the new ones.
    cells : dict
        From the position of each source that is asked for to its cells, `(sites, outputs)`.
    varied : sequence of Varied
        The parameters of those sources that differ between experiments.
    unit : (sites, varied) int, or None
    """

    controls: Inputs
    sites: np.ndarray
    outputs: Index | None
    points: list[Points]
    cells: dict[int, np.ndarray]
    varied: Sequence[Varied]
    unit: np.ndarray | None


def read_request(
    calibration: Calibration, source: Any, x: Any, index: Any, n_draws: int, unit: object = None
) -> Request:
    """Check the arguments of `predict`."""
    members = {i: calibration.members[i] for i in _choose(calibration.members, source)}
    outputs = {i: read_outputs(index, m.problem.domain.index) for i, m in members.items()}
    shown = next(iter(outputs.values()))
    controls, sites = _measured_sites(list(members.values()), list(outputs.values()))
    if x is not None:
        sites = controls.read(x, "x")

    taken = {v.name for member in members.values() for v in member.theta_map.varied}
    varied = [parameter for parameter in calibration.varied if parameter.name in taken]
    codes = None
    if varied and x is None and unit is None and len(members) == 1:
        [measured] = (member.problem.points for member in members.values())
        sites = measured.x
        codes = measured.unit
    elif varied:
        sites, codes = choose_units(varied, controls, sites, unit)
    elif unit is not None:
        raise ValueError(
            "`unit` only applies to a source with a `Varying` parameter. Leave it out."
        )

    count = len(members) * len(sites) * (1 if shown is None else len(shown))
    job = f"Predicting {count} values at {n_draws} draws"
    # The result has up to six variables of float64.
    require_memory(48.0 * count * n_draws, job, "Use fewer `draws`, sites or outputs.")
    points = [member.problem.points for member in calibration.members]
    cells = {}
    asked = Points(controls, sites, np.arange(len(sites)), None)
    for i, member in members.items():
        new = sites if len(members) == 1 else in_terms_of(points[i].controls, asked)
        if x is not None or len(members) > 1:
            member.problem.domain.warn_of_sites(new, "`x` has sites")
        names = {parameter.name for parameter in member.theta_map.varied}
        units = None if codes is None else codes[:, [v.name in names for v in varied]]
        points[i], cells[i] = _extend(points[i], new, outputs[i], units)
    return Request(controls, sites, shown, points, cells, varied, codes)


def _measured_sites(
    members: Sequence[Member], outputs: Sequence[Index | None]
) -> tuple[Inputs, np.ndarray]:
    """The control inputs that the members share, and every distinct `x` that any has measured."""
    points = [member.theta_map.pool(member.problem.points)[0] for member in members]
    if len(members) == 1:
        return points[0].controls, points[0].x
    reason = why_unlike({member.name: member.problem for member in members})
    if reason is None and not all(_same(outputs[0], other) for other in outputs):
        reason = "their outputs differ"
    if reason is not None:
        raise ValueError(
            f"The sources cannot be predicted side by side: {reason}. Choose one of "
            f"{listing(member.name for member in members)} with `source=`."
        )
    controls = common_controls([member.problem for member in members])
    sites = np.vstack([in_terms_of(controls, measured) for measured in points])
    return controls, sites[distinct_rows(sites)[0]]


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
            both = [part.numeric() for part in both]
        index = Index.concatenate(both)
    rows = np.concatenate([field.site, field.n_sites + site])
    x = np.vstack([field.x, sites])
    if field.unit is None or unit is None:
        points, cell = Points.distinct(field.controls, x, rows, index, kept=field)
    else:
        points, cell = distinct_points(field, x, np.vstack([field.unit, unit]), rows, index)
    return points, cell[len(field) :].reshape(len(sites), count)
