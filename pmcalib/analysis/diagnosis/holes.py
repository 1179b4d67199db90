"""Find a posterior that lies where an emulator has no runs.

In many dimensions every point is far from the runs and outside their hull, so neither says much.
We look instead, a few parameters at a time, for a ball that holds much of the posterior and no
run, and that is too large for a design that fills its box to have left empty. A ball with a
distant centre is a half-space.
"""

from collections.abc import Iterator
from itertools import combinations, permutations
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaincc
from scipy.stats import qmc

from pmcalib.analysis.diagnosis.context import of_source
from pmcalib.analysis.diagnosis.convergence import varies
from pmcalib.analysis.diagnosis.report import Finding, assignments, some
from pmcalib.analysis.diagnosis.runs import RunsAndDraws
from pmcalib.emulators.direct.source import DirectSource

# The least share of the posterior in a hole, and how deep inside, on the unit cube.
_LEAST_SHARE = 0.25
_DEPTH = 0.01
# The least share of the cube that a hole takes up.
_LEAST_VOLUME = 0.01
# A hole is reported if a random design would leave one so large less often than this.
_CHANCE = 0.03
# In more than two parameters, even the cells of a grid are large empty balls.
_STRICTER = 10
# These bound the cost: the subsets of parameters, the random directions in which a centre is tried,
# and the runs that rule most centres out before all the runs are read.
_MOST_SUBSETS = 500
_N_CENTRES = 64
_N_SCREEN = 300

#: Words for the message, by the positions of the parameters that they are about.
type Reasons = dict[tuple[int, ...], str]


class Hole(NamedTuple):
    """An empty region in the parameters `at`. `chance` is that of a random design leaving it."""

    chance: float
    at: tuple[int, ...]
    volume: float
    inside: np.ndarray


def check_design(design: RunsAndDraws) -> list[Finding]:
    """Whether the posterior lies beyond the runs, or in a hole among them."""
    if isinstance(design.member.problem.source, DirectSource):
        return []
    evidence = _beyond_the_range(design)
    if not evidence and len(design.t):
        evidence = _out_of_order(design)
        hole = find_hole(design.to_cube(design.t), design.to_cube(design.theta))
        if hole is not None and hole.at not in evidence:
            evidence[hole.at] = _describe(design, hole)
    if not evidence:
        return []
    message = (
        f"The posterior lies where the emulator{of_source(design.member)} has no runs: "
        f"{some(list(evidence.values()))}. The emulator extrapolates there, which cross-validation "
        "does not test. Add runs there. If the simulator fails there or such values are "
        "impossible, rule them out with `bounds`, `priors` or a `pm.Potential`."
    )
    return [Finding("outside_design", message)]


def _beyond_the_range(design: RunsAndDraws) -> Reasons:
    domain = design.member.problem.domain
    theta = design.theta
    runs = design.t
    low, high = domain.covered.widened(0.02)
    rounding = 1e-6 * domain.covered.width
    outside = (theta < low - rounding) | (theta > high + rounding)
    if len(runs):
        # A design leaves a gap of about one level at each end.
        slack = np.maximum(3 / np.array([len(np.unique(column)) for column in runs.T]), 0.03)
        outside |= varies(runs) & (np.abs(design.to_cube(theta) - 0.5) > 0.5 + slack)
        ends = runs.min(axis=0), runs.max(axis=0)
    else:
        ends = domain.covered.low, domain.covered.high
    reasons: Reasons = {}
    for j in np.flatnonzero(outside.mean(axis=0) >= _LEAST_SHARE).tolist():
        reasons[(j,)] = (
            f"{outside[:, j].mean():.0%} of it has {domain.parameters.names[j]!r} well outside the "
            f"design's [{ends[0][j]:.4g}, {ends[1][j]:.4g}], at about "
            f"{np.median(theta[outside[:, j], j]):.4g}"
        )
    return reasons


def _out_of_order(design: RunsAndDraws) -> Reasons:
    """The commonest constraint, a <= b, which need be neither straight nor deep on the cube."""
    runs = np.unique(design.t, axis=0)
    names = design.member.problem.domain.parameters.names
    reasons: Reasons = {}
    for a, b in permutations(range(len(names)), 2):
        share = np.mean(design.theta[:, a] > design.theta[:, b])
        if share >= _LEAST_SHARE and np.all(runs[:, a] <= runs[:, b]):
            # How often the order would fail if the runs' values were paired at random.
            usual = np.searchsorted(np.sort(runs[:, b]), runs[:, a]).mean() / len(runs)
            if (1 - usual) ** len(runs) * len(names) ** 2 < _CHANCE:
                order = f"{names[a]} > {names[b]}"
                reasons[min(a, b), max(a, b)] = f"{share:.0%} of it has {order}, which no run has"
    return reasons


def find_hole(runs: np.ndarray, draws: np.ndarray) -> Hole | None:
    """The least likely hole, in as few parameters as show one. The runs span the unit cube."""
    axes = np.flatnonzero(varies(runs))
    runs = np.unique(runs.round(9), axis=0)
    runs = runs[np.random.default_rng(0).permutation(len(runs))]
    for size in dict.fromkeys([1, 2, 3, len(axes)]):
        count = comb(len(axes), size)
        if not size or not count or (size > 2 and count > _MOST_SUBSETS):
            continue
        box = qmc.Sobol(size, rng=0).random(1024)
        holes = [
            hole._replace(chance=hole.chance * count * (1 if size <= 2 else _STRICTER))
            for at in combinations(axes.tolist(), size)
            for hole in _largest_ball(runs[:, at], draws[:, at], box, at)
        ]
        unlikely = [hole for hole in holes if hole.chance < _CHANCE]
        if unlikely:
            return min(unlikely, key=lambda hole: (hole.chance, -hole.volume))
    return None


def _largest_ball(
    runs: np.ndarray, draws: np.ndarray, box: np.ndarray, at: tuple[int, ...]
) -> Iterator[Hole]:
    """The largest ball that holds enough draws and no run, if any. `box` fills the cube evenly."""
    size = len(at)
    middle = np.median(draws, axis=0)
    # A constraint shifts the runs' mean, or correlates them.
    covariance = np.atleast_2d(np.cov(runs.T)) + 1e-6 * np.eye(size)
    shift = np.linalg.solve(covariance, 0.5 - runs.mean(axis=0))
    thinnest = np.linalg.eigh(covariance)[1][:, 0]
    ways = np.vstack([shift, thinnest, -thinnest, box[:_N_CENTRES] - 0.5])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True) + 1e-300
    # Beside a true hole, a ball can bulge between the runs, and so can a plane with room to tilt.
    planes = middle + 30 * (ways if size <= 2 else ways[:3])
    centres = np.vstack([planes, middle, *(middle + far * ways for far in (0.1, 0.3, 1))])
    depth = np.quantile(cdist(centres, draws), _LEAST_SHARE, axis=1) + _DEPTH
    depth[len(planes) :] += 0.5 * len(runs) ** (-1 / size)
    for some_runs in runs[:_N_SCREEN], runs:
        radii = cdist(centres, some_runs).min(axis=1)
        holds = depth < radii
        centres = centres[holds]
        depth = depth[holds]
        radii = radii[holds]
    if len(centres):
        volumes = np.mean(cdist(centres, box) < radii[:, None], axis=1)
        best = int(volumes.argmax())
        volume = min(float(volumes[best]), 0.999)
        if volume >= _LEAST_VOLUME:
            # The runs that touch a ball are free to fix it, and a grid has few distinct ones.
            expected = -len(np.unique(runs, axis=0)) * np.log1p(-volume)
            inside = cdist(centres[[best]], draws)[0] < radii[best]
            yield Hole(float(gammaincc(2 * size, expected)), at, volume, inside)


def _describe(design: RunsAndDraws, hole: Hole) -> str:
    at = list(hole.at)
    p = design.member.problem.domain.parameters
    names = [p.names[j] for j in at]
    runs = design.t[:, at]
    centre = np.median(design.theta[hole.inside], axis=0)
    digits = 0.1 * p.width[at]
    gaps = (design.to_cube(design.t) - design.to_cube(centre))[:, at]
    nearest = runs[np.linalg.norm(gaps, axis=1).argmin()]
    return (
        f"{hole.inside.mean():.0%} of it is around {assignments(names, centre[at], digits)}, in a "
        f"region that takes up {hole.volume:.0%} of the box and holds none of the {len(runs)} "
        f"runs (the nearest has {assignments(names, nearest, digits)})"
    )
