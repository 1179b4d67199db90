"""Find separate modes in the draws, and those of the model that the draws have missed.

Modes are separate if a valley lies between them, as in `inference/modes.py`. Here its depth is
counted from the draws, along one line at a time.
"""

import numpy as np

from pmcalib.analysis.diagnosis.context import DiagnosticContext
from pmcalib.analysis.diagnosis.convergence import varies
from pmcalib.analysis.diagnosis.report import Finding, assignments, some
from pmcalib.inference.modes import COUNTED_VALLEY, DIFFERENT_SDS

# A mode holds at least this share of the draws, and this many. Chosen by hand, so that a few draws
# in a tail are none.
_LEAST_SHARE = 0.02
_FEWEST = 10
# Chosen by hand to bound the cost, and the length of the message.
_MOST_MODES = 8
_MOST_DRAWS = 4000
_MOST_NAMED = 4
# Chains have weighed the modes if their shares agree this well, and each crosses this often. Chosen
# by hand: ten crossings give a share to about 1 / (2 sqrt(10)) = 0.16.
_AGREEMENT = 0.2
_FEWEST_CROSSINGS = 10


def find_clusters(draws: np.ndarray, chain: np.ndarray) -> list[np.ndarray]:
    """The rows of each well separated cluster, the largest first."""
    least = max(_FEWEST, int(_LEAST_SHARE * len(draws)))
    waiting = [np.arange(len(draws))]
    done: list[np.ndarray] = []
    while waiting:
        rows = waiting.pop()
        room = len(done) + len(waiting) + 1 < _MOST_MODES
        side = _split(draws[rows], chain[rows], least) if room else None
        if side is None:
            done.append(rows)
        else:
            waiting += [rows[side], rows[~side]]
    return sorted(done, key=len, reverse=True)


def _split(draws: np.ndarray, chain: np.ndarray, least: int) -> np.ndarray | None:
    """One side of the deepest valley along an axis, a principal axis, or towards a chain."""
    # The levels of a whole number are no modes.
    draws = draws[:, varies(draws) & np.any(draws % 1 != 0, axis=0)]
    if len(draws) < 2 * least or not draws.size:
        return None
    unit = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    left, values, _ = np.linalg.svd(unit, full_matrices=False)
    white = left[:, values > 1e-8 * values[0]]
    lines = [*unit.T, *white.T]
    labels = np.unique(chain)
    if len(labels) > 1:
        lines += [white @ white[chain == label].mean(axis=0) for label in labels]
    depth, side = min((_valley(line, least) for line in lines), key=lambda pair: pair[0])
    return side if depth < np.exp(-COUNTED_VALLEY) else None


def _valley(line: np.ndarray, least: int) -> tuple[float, np.ndarray]:
    """The deepest valley among the draws' positions on a `line`, and which draws lie above it.

    Its depth is the count in a window at a wide gap, over the most that such a window holds on the
    thinner side. The window is a third of the way between the two sides' inner quartiles.
    """
    ordered = np.sort(line)
    n = len(line)
    best = (1.0, line > 0)
    step = max(1, n // 500)
    at = np.arange(least - 1, n - least - step + 1)
    if not len(at):
        return best
    gaps = ordered[at + step] - ordered[at]
    # The widest gaps of all may lie in a tail, so the middle gets a turn too.
    for part in np.array_split(np.arange(len(at)), min(5, len(at))):
        i = at[part[gaps[part].argmax()]]
        cut = (ordered[i] + ordered[i + step]) / 2
        sides = np.split(ordered, [np.searchsorted(ordered, cut)])
        if min(map(len, sides)) < least or not gaps[part].max():
            continue
        quartiles = np.array([np.quantile(side, [0.25, 0.75]) for side in sides])
        half = (quartiles[1, 0] - quartiles[0, 1]) / 6
        inside = np.sum(np.abs(ordered - cut) < half)
        peaks = [np.max(np.searchsorted(s, s + 2 * half) - np.arange(len(s))) for s in sides]
        # One more in the valley keeps a handful of draws in a tail from passing for a mode.
        depth = (inside + 1) / max(1, min(peaks))
        if depth < best[0]:
            best = depth, line > cut
    return best


def _missed(
    context: DiagnosticContext, draws: np.ndarray, clusters: list[np.ndarray], sd: np.ndarray
) -> list[np.ndarray]:
    """The modes that the build found, which the prior allows and no cluster reaches."""
    known = context.calibration.plan.modes
    count = draws.shape[1]
    if len(known) < 2:
        return []
    low, high = (limit[:count] for limit in context.limits)
    slack = 0.02 * (high - low) + 1e-12 * np.abs(high)
    known = known[np.all((known >= low - slack) & (known <= high + slack), axis=1)]
    if context.is_point and len(known):
        gaps = np.abs(known - draws[0]) / np.where(high > low, high - low, np.inf)
        # Modes that differ only in hyperparameters have the theta of the nearest.
        nearest = known[gaps.sum(axis=1).argmin()]
        least = DIFFERENT_SDS * np.nan_to_num(sd)
        return [mode for mode in known if np.any(np.abs(mode - nearest) > least)]
    return [mode for mode in known if not any(_reaches(draws[rows], mode) for rows in clusters)]


def _reaches(cluster: np.ndarray, mode: np.ndarray) -> bool:
    """Whether one of its draws is within a squared Mahalanobis distance of ``4 + parameters``."""
    moving = varies(cluster)
    if not moving.any():
        return False
    gaps = (cluster - mode)[:, moving] / cluster[:, moving].std(axis=0)
    precision = np.linalg.pinv(np.atleast_2d(np.cov(gaps.T)), hermitian=True)
    return bool(np.sum(gaps @ precision * gaps, axis=1).min() < 4 + moving.sum())


def check_modes(context: DiagnosticContext, sd: np.ndarray, *, weighed: bool) -> list[Finding]:
    """`weighed` says that the sampler tried every known mode, so one without draws has no mass."""
    chains, length = context.posterior.shape
    step = -(-len(context.theta) // _MOST_DRAWS)
    draws = context.theta[::step]
    chain = np.repeat(np.arange(chains), length)[::step]
    clusters = [np.arange(len(draws))]
    if not context.is_point:
        clusters = find_clusters(context.scaled(draws), chain)
    missed = [] if weighed else _missed(context, draws, clusters, sd)
    if len(clusters) + len(missed) < 2:
        return []

    centres = np.array([*(np.median(draws[rows], axis=0) for rows in clusters), *missed])
    within = sd if context.is_point else draws[clusters[0]].std(axis=0)
    apart = np.ptp(centres, axis=0) / np.where(within > 0, within, np.inf)
    n_shown = int(np.clip(np.sum(apart > DIFFERENT_SDS), 1, _MOST_NAMED))
    shown = np.sort(np.argsort(-apart)[:n_shown])
    names = [context.parameters.names[j] for j in shown]
    places = [assignments(names, centre[shown], within[shown]) for centre in centres]
    if missed:
        advice = "Use `pc.sample`, which gives each mode its weight"
        if context.calibration.varied:
            advice = "With a `Varying` parameter no sampler weighs them, so fit each in turn"
        message = (
            f"The posterior has separate modes, and `idata` misses {len(missed)} that the search "
            f"found when the model was built: {some(places[len(clusters) :])}. It has only "
            f"{some(places[: len(clusters)])}. {advice}, "
            "or rule some out with `bounds` or `priors`."
        )
        return [Finding("several_modes", message)]

    label = np.empty(len(draws), dtype=int)
    for k, rows in enumerate(clusters):
        label[rows] = k
    shares = np.array([np.bincount(label[chain == c], minlength=len(places)) for c in set(chain)])
    shares = shares / shares.sum(axis=1, keepdims=True)
    crossings = min(np.count_nonzero(np.diff(label[chain == c])) for c in set(chain))
    listed = some([f"{p} ({s:.0%})" for p, s in zip(places, shares.mean(axis=0), strict=True)])
    # Particles of SMC come in no order, so only the agreement of its chains speaks for them.
    agree = np.ptp(shares, axis=0).max() < _AGREEMENT
    if agree and (crossings >= _FEWEST_CROSSINGS or (weighed and chains > 1)):
        message = (
            f"The posterior has {len(places)} separate modes: {listed}. The chains agree on "
            "these weights, so the draws and predictions from them hold, but a mean and an sd "
            "describe none of the modes. Report each by itself, or rule some out with `bounds`, "
            "`priors` or a measurement on which they differ."
        )
    else:
        message = (
            f"The draws lie in {len(places)} separate modes: {listed}. The chains seldom or never "
            "cross between them, so those shares are accidents of where they began. Use "
            "`pc.sample`, which gives each mode its weight, or rule some out with `bounds` or "
            "`priors`."
        )
    return [Finding("several_modes", message)]
