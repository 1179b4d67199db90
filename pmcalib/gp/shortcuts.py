"""Cheaper ways for a local GP to predict, and the choice among them on held-out runs.

Conditioning each query's neighbours on a thousand global runs costs 30 times what the neighbours
do alone. A smooth function does as well with more fixed runs and no neighbours, and a rough one
hardly needs the global runs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmcalib.backend.compiled.cholesky import Factor
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.records import saved_as
from pmcalib.gp.conditioning import Conditioned
from pmcalib.gp.process import Process

# These were chosen by hand, and trade the time of `predict` against its accuracy.
#: With no more global runs than this, the whole GP is cheap enough.
FEW_GLOBAL = 256
# How many runs are held out,
_N_HELD = 200
# and how many of those come from the last ones, where clusters are.
_N_LAST = 16
# If runs share their theta, one theta in this many is held out at most.
_ONE_IN = 8
# The runs that shape the variance of a GP without neighbours,
_RANK = 512
# and the most that its mean adds.
_MOST_ADDED = 3000
# Any output's mean squared error may grow by this share of itself,
_TOLERANCE = 0.2
# and by this share of the output's variance.
_NEGLIGIBLE = 1e-11

type Prediction = tuple[np.ndarray, np.ndarray]


class Route(NamedTuple):
    """A GP on the first `n_fixed` runs of some order and, if `local`, on neighbours too."""

    n_fixed: int
    local: bool


@saved_as(alpha="alpha", local="local", factor="factor", typical="typical")
@dataclass(frozen=True, eq=False)
class FittedRoute:
    """One component's `Route`, ready to predict.

    Attributes
    ----------
    alpha : (fixed runs,)
        ``K^-1 y``.
    factor : float
        Makes the variance as honest as the whole GP's at the held-out runs.
    typical : float
        The share of the process variance that is left there, before `factor`.
    """

    alpha: np.ndarray
    local: bool
    factor: float = 1.0
    typical: float = 1.0

    def base(self, process: Process, points: np.ndarray) -> Conditioned:
        """The GP on the fixed runs, which `points` must start with."""
        fixed = points[: len(self.alpha)]
        inverse = process.inverse_factor(fixed if self.local else fixed[:_RANK])
        return Conditioned(process, fixed, self.alpha, inverse)

    def rescale(self, process: Process, variance: np.ndarray) -> np.ndarray:
        """Apply `factor`. One below 1 fades out where the runs say less than they typically do."""
        if self.factor >= 1:
            return self.factor * variance
        left = np.clip(variance / (process.variance + 1e-300), self.typical, 1)
        return variance * self.factor ** (np.log(left) / np.log(self.typical))


@saved_as(order="order", components="components")
@dataclass(frozen=True, eq=False)
class Shortcuts:
    """The rows from which the fixed runs are counted, and each component's shortcut."""

    order: np.ndarray
    components: tuple[FittedRoute, ...]


class _Attempt(NamedTuple):
    """A rung of the ladder, and its squared errors and variances at the held-out runs."""

    rung: int
    route: FittedRoute
    squares: np.ndarray
    variances: np.ndarray


def solve(process: Process, points: np.ndarray, y: np.ndarray) -> np.ndarray:
    """``K^-1 y``."""
    matrix = process.correlation(points, points)
    matrix.flat[:: len(matrix) + 1] += process.nugget
    factor = Factor(matrix)
    return factor.whiten_rows(factor.whiten_rows(y[None]), transposed=True)[0]


def hold_out(others: np.ndarray, fold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split the rows `others` into those to hold out, and the rest in a random order.

    The held ones come from few enough of the runs' folds that most folds can be left whole.
    """
    last = others[::-4][:_N_LAST]
    shuffled = np.random.default_rng(0).permutation(np.setdiff1d(others, last))
    rows = np.append(last, shuffled)
    labels, first = np.unique(fold[rows], return_index=True)
    allowed = labels[np.argsort(first)[: (fold.max() + 1) // _ONE_IN]]
    held = rows[np.isin(fold[rows], allowed)][: min(_N_HELD, len(others) // 2)]
    return held, rows[~np.isin(rows, held)]


def routes(n_global: int, n_runs: int) -> list[Route]:
    """What to try, cheap ones first. The last is the whole GP."""
    wide = [min(n_global + min(int(k * n_global), _MOST_ADDED), n_runs) for k in (1.5, 3)]
    cheap = [Route(n_global, False), Route(FEW_GLOBAL // 4, True)]
    dear = [Route(FEW_GLOBAL, True), Route(n_global, True)]
    return cheap + [Route(n, False) for n in sorted(set(wide))] + dear


def choose(
    attempt: Callable[[int, Route], tuple[FittedRoute, Prediction]],
    ladder: Sequence[Route],
    processes: Sequence[Process],
    truth: np.ndarray,
    loads: np.ndarray,
    floor: np.ndarray,
) -> list[FittedRoute]:
    """For each component, the first of the `ladder` that leaves no output much worse than its last.

    Parameters
    ----------
    attempt : callable
        From a component and a route to that shortcut, and its prediction of the held-out runs.
    truth : (held, components)
    loads : (outputs, components)
        Each weight's variance adds this multiple of itself to each output's.
    floor : (outputs,)
        The variance that no route can remove.
    """

    def try_from(j: int, rung: int) -> _Attempt:
        try:
            shortcut, (mean, variance) = attempt(j, ladder[rung])
        except np.linalg.LinAlgError:  # more runs can be too many for a small nugget
            if rung == len(ladder) - 1:
                raise
            return try_from(j, rung + 1)
        return _Attempt(rung, shortcut, (mean - truth[:, j]) ** 2, variance + 1e-300)

    count = len(processes)
    whole = map_tasks(try_from, [(j, len(ladder) - 1) for j in range(count)])
    squares = np.transpose([each.squares for each in whole])
    variances = np.transpose([each.variances for each in whole])
    # Errors count relative to the whole GP's there, so that a cluster keeps its accuracy.
    usual = loads @ variances.mean(axis=0) + floor + 1e-300
    weights = 1 / (variances @ np.mean(loads.T / usual, axis=1) + np.mean(floor / usual) + 1e-300)
    weights /= weights.sum()
    allowed = _TOLERANCE * (loads @ (weights @ squares) + floor)
    allowed += _NEGLIGIBLE * (loads @ truth.var(axis=0))

    chosen = list(whole)
    rungs = dict.fromkeys(range(count), 0)
    while rungs:
        tasks = [(j, rung) for j, rung in rungs.items() if rung < len(ladder) - 1]
        tried = dict(zip([j for j, _ in tasks], map_tasks(try_from, tasks), strict=True))
        for j in rungs:
            chosen[j] = tried.get(j, whole[j])
        losses = np.transpose([each.squares for each in chosen]) - squares
        # A few large errors rule these means, so a standard error is added.
        excess = loads * (weights @ losses)
        doubt = weights**2 @ (losses - weights @ losses) ** 2
        failed = excess.sum(axis=1) + np.sqrt(loads**2 @ doubt) > allowed
        culprits = np.unique((excess + loads * np.sqrt(doubt))[failed].argmax(axis=1))
        rungs = {int(j): chosen[j].rung + 1 for j in culprits}

    shortcuts = []
    for j, (_, shortcut, square, variance) in enumerate(chosen):
        ours = np.mean(square / variance)
        theirs = np.mean(squares[:, j] / variances[:, j])
        typical = np.clip(np.median(variance) / (processes[j].variance + 1e-300), 1e-300, 0.5)
        factor = ours / theirs if ours > 0 and theirs > 0 else 1.0
        if shortcut.local:  # its variance is that of a true GP, and so is never narrowed
            factor = max(factor, 1.0)
        shortcuts.append(replace(shortcut, factor=float(factor), typical=float(typical)))
    return shortcuts
