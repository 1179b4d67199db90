"""Find a posterior that lies where an emulator has no runs.

In many dimensions every point is far from the runs and outside their hull, so neither says much.
We look instead, a few parameters at a time, for a ball that holds much of the posterior and no
run, and that is too large for a design that fills its box to have left empty. A ball with a
distant centre is a half-space.
"""

from collections.abc import Iterator
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaincc
from scipy.stats import qmc

from pmcalib.analysis.diagnosis.case import Design, of_source
from pmcalib.analysis.diagnosis.convergence import varies
from pmcalib.analysis.diagnosis.report import Finding, assignments, some
from pmcalib.emulators.direct.source import DirectSource

# The least share of the posterior in a hole, and how deep inside, on the unit cube.
_LEAST_SHARE, _DEPTH = 0.3, 0.01
_LEAST_VOLUME, _CHANCE = 0.01, 0.003
_MOST_SUBSETS, _N_CENTRES, _N_SCREEN = 500, 64, 300


class Hole(NamedTuple):
    """An empty region in the parameters `at`. `chance` is that of a random design leaving it."""

    chance: float
    at: tuple[int, ...]
    volume: float
    inside: np.ndarray


def check_design(design: Design) -> list[Finding]:
    """Whether the posterior lies beyond the runs, or in a hole among them."""
    if isinstance(design.member.problem.source, DirectSource):
        return []
    evidence = _beyond_the_range(design)
    if evidence is None and len(design.t):
        hole = find_hole(design.unit(design.t), design.unit(design.theta))
        evidence = None if hole is None else _describe(design, hole)
    if evidence is None:
        return []
    message = (
        f"The posterior lies where the emulator{of_source(design.member)} has no runs: {evidence}. "
        "Its values there are extrapolated, and cross-validation says nothing of them. Add runs "
        "there. If the simulator fails there or such values are impossible, rule them out with "
        "`bounds`, `priors` or a `pm.Potential`."
    )
    return [Finding("outside_design", message)]


def _beyond_the_range(design: Design) -> str | None:
    domain, theta, runs = design.member.problem.domain, design.theta, design.t
    low, high = domain.covered.widened(0.02)
    rounding = 1e-6 * domain.covered.width
    outside = (theta < low - rounding) | (theta > high + rounding)
    if len(runs):
        # A design leaves a gap of about one level at each end.
        slack = np.maximum(3 / np.array([len(np.unique(column)) for column in runs.T]), 0.03)
        outside |= varies(runs) & (np.abs(design.unit(theta) - 0.5) > 0.5 + slack)
        ends = runs.min(axis=0), runs.max(axis=0)
    else:
        ends = domain.covered.low, domain.covered.high
    phrases = [
        f"{outside[:, j].mean():.0%} of it has {domain.parameters.names[j]!r} well outside the "
        f"design's [{ends[0][j]:.4g}, {ends[1][j]:.4g}], at about "
        f"{np.median(theta[outside[:, j], j]):.4g}"
        for j in np.flatnonzero(outside.mean(axis=0) >= _LEAST_SHARE)
    ]
    return some(phrases) or None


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
            hole._replace(chance=hole.chance * count)
            for at in combinations(axes.tolist(), size)
            for hole in _largest_ball(runs[:, at], draws[:, at], box, at)
        ]
        if holes and (hole := min(holes, key=lambda h: (h.chance, -h.volume))).chance < _CHANCE:
            return hole
    return None


def _largest_ball(
    runs: np.ndarray, draws: np.ndarray, box: np.ndarray, at: tuple[int, ...]
) -> Iterator[Hole]:
    size, middle = len(at), np.median(draws, axis=0)
    # A constraint shifts the runs' mean, or correlates them.
    covariance = np.atleast_2d(np.cov(runs.T)) + 1e-6 * np.eye(size)
    normals = np.linalg.solve(covariance, (np.array([middle, [0.5] * size]) - runs.mean(axis=0)).T)
    thinnest = np.linalg.eigh(covariance)[1][:, 0]
    ways = np.vstack([normals.T, thinnest, -thinnest, box[:_N_CENTRES] - 0.5])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True) + 1e-300
    centres = np.vstack([middle, *(middle + far * ways for far in (0.1, 0.3, 1, 30))])

    depth = np.quantile(cdist(centres, draws), _LEAST_SHARE, axis=1) + _DEPTH
    for some_runs in runs[:_N_SCREEN], runs:
        radii = cdist(centres, some_runs).min(axis=1)
        holds = depth < radii
        centres, depth, radii = centres[holds], depth[holds], radii[holds]
    if len(centres):
        volumes = np.mean(cdist(centres, box) < radii[:, None], axis=1)
        best = int(volumes.argmax())
        if (volume := min(float(volumes[best]), 0.999)) >= _LEAST_VOLUME:
            # The runs that touch a ball are free to fix it, and a grid has few distinct ones.
            expected = -len(np.unique(runs, axis=0)) * np.log1p(-volume)
            inside = cdist(centres[[best]], draws)[0] < radii[best]
            yield Hole(float(gammaincc(2 * size, expected)), at, volume, inside)


def _describe(design: Design, hole: Hole) -> str:
    at, p = list(hole.at), design.member.problem.domain.parameters
    names, runs = [p.names[j] for j in at], design.t[:, at]
    centre, digits = np.median(design.theta[hole.inside], axis=0), 0.1 * p.width[at]
    gaps = (design.unit(design.t) - design.unit(centre))[:, at]
    nearest = runs[np.linalg.norm(gaps, axis=1).argmin()]
    words = (
        f"{hole.inside.mean():.0%} of it is around {assignments(names, centre[at], digits)}, in a "
        f"region that takes up {hole.volume:.0%} of the box and holds none of the {len(runs)} "
        f"runs. The nearest has {assignments(names, nearest, digits)}"
    )
    for a, b in [(0, 1), (1, 0)] * (len(at) == 2):
        if centre[at[a]] > centre[at[b]] and np.all(runs[:, a] <= runs[:, b]):
            words += f", and no run has {names[a]} > {names[b]}"
    return words
