"""Hold an emulator's variance to its leave-one-out errors near the posterior.

For the `n` nearest runs, the mean ratio of squared error to claimed variance is compared with a
chi-squared of `n` degrees of freedom, over `n`. The outputs count as the field data weigh them.
"""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from pmcalib.analysis.diagnosis.context import DiagnosticContext, of_source
from pmcalib.analysis.diagnosis.report import Finding
from pmcalib.analysis.diagnosis.runs import RunsAndDraws
from pmcalib.analysis.diagnosis.widths import Widths, where_to_run
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.emulators.maps.outputs import MappedSurrogate
from pmcalib.emulators.source import Surrogate

# How many of the nearest runs are judged together.
_NEAREST = (4, 10, 30)
# The ratio must be this unlikely, and at least this large, which is twice the sd.
_CHANCE = 1e-4
_LEAST_RATIO = 4.0
# With fewer distinct values of theta, runs are left out one at a time.
_FEWEST_FOLDS = 8
# An understated error matters if the true one would widen the posterior this much.
_MATTERS = 1.3


def check_errors(
    context: DiagnosticContext, design: RunsAndDraws, widths: Widths, layout: int
) -> list[Finding]:
    """`layout` is the position of this member's simulator among the likelihood's."""
    member = design.member
    [values] = context.spread_draws(1)
    surrogate = member.problem.source.as_surrogate(member.view(values))
    if surrogate is None or len(design.t) <= _NEAREST[0]:
        return []
    rows = _nearest(design, member.theta_map.select(widths.reach[None])[0])
    # A calibration asks for a new theta, so all the sites that share one are left out together.
    first, fold = distinct_rows(design.t)
    if len(first) < _FEWEST_FOLDS:
        fold = distinct_rows(np.hstack([design.x, design.t]))[1]
    order = np.argsort(rows)
    try:
        left = surrogate.leave_out(rows[order], fold)
    except ValueError:  # too few runs to spare any
        return []

    points = member.problem.points
    region = member.region_of(context.theta, member.noise_variance(values))
    weights = region.precision @ abs(points.from_outputs(surrogate.domain.index))
    squares, claimed = np.empty((2, len(rows)))
    unseen = 0 if left.unseen is None else left.unseen
    errors = (left.true - left.mean) ** 2
    if left.filled is not None:  # such a value is no evidence either way
        errors = np.where(left.filled, left.variance, errors)
    squares[order] = (errors + unseen) @ weights
    claimed[order] = (left.variance + unseen) @ weights
    ratios = squares / np.maximum(claimed * _local_scale(surrogate, design, rows), 1e-300)

    means = [(float(ratios[:n].mean()), min(n, len(rows))) for n in _NEAREST]
    large = [(r, n) for r, n in means if r > max(_LEAST_RATIO, stats.chi2.isf(_CHANCE, n) / n)]
    if not large:
        return []
    ratio, count = max(large)
    each, mean = widths.spread({layout: min(ratio, 1e12)}).beside(widths.whole)
    if max(each.max(), mean) < _MATTERS:
        return []
    message = (
        f"At the {count} runs nearest the posterior, the leave-one-out errors of the emulator"
        f"{of_source(member)} are {np.sqrt(ratio):.1f} times the sd that it claims. Errors of "
        f"that size would make the posterior {mean:.1f} times as wide over all directions "
        f"({context.parameters.names[each.argmax()]!r} {each.max():.1f} times), so it is too "
        f"narrow and may be shifted. Add runs {where_to_run(context)}, and look for a jump or a "
        "faulty run with `pc.plot_validation`."
    )
    return [Finding("emulator_overconfident", message)]


def _nearest(design: RunsAndDraws, reach: np.ndarray) -> np.ndarray:
    """The runs nearest the posterior at the field sites, by the parameters that matter."""
    sites = design.member.problem.points.unit_x
    weights = np.maximum(np.sqrt(reach / (reach.max() or 1)), 0.2)
    runs, draws = (design.to_cube(t) * weights for t in (design.t, design.theta[::8]))
    distance = np.quantile(cdist(runs, draws, "sqeuclidean"), 0.25, axis=1)
    if design.x.size:
        distance += cdist(design.x, sites, "sqeuclidean").min(axis=1)
    return np.argsort(distance)[: _NEAREST[-1]]


def _local_scale(
    surrogate: Surrogate, design: RunsAndDraws, rows: np.ndarray
) -> np.ndarray | float:
    """From the variance at each run to what it would be with the posterior's local scale.

    A run's own error has gone into the local scale at that run, and so would excuse itself.
    """
    if not isinstance(surrogate, MappedSurrogate) or surrogate.maps.scale is None:
        return 1.0
    scale = surrogate.maps.scale
    points = design.member.problem.points
    site = np.zeros(len(rows), dtype=int)
    if design.x.size:
        site = cdist(design.x[rows], points.unit_x).argmin(axis=1)
    draws = design.theta[::16]
    here = surrogate.domain.place(
        np.repeat(points.x[site], len(draws), axis=0), np.tile(draws, (len(rows), 1))
    )
    return scale(here).reshape(len(rows), -1).mean(axis=1) / scale(surrogate.latent_inputs()[rows])
