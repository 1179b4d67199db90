"""A mode, the one test of whether two are separate, and the one warning that they are.

Two modes are *separate* if a valley lies between them: on every way from one to the other, the log
density falls more than `VALLEY` below the lower of the two. A chain then seldom crosses.

`are_separate` measures that valley on the density. Where two modes have no density in common,
`separate_gaussians` measures it on their Laplace approximations. Where there are only draws,
`analysis/diagnosis/modes.py` counts those in it.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.flat import FlatPosterior, Optimum

#: In log density. Chosen by hand: a chain crosses in about one of e^6 = 400 tries, which is too
#: seldom for 1,000 draws to weigh the two sides. Two equal Gaussians have it at 7 sds apart.
VALLEY = 6.0
#: The same for draws, where a deeper valley than this (1 to 20) holds too few to be counted.
COUNTED_VALLEY = 3.0
#: A mode matters if it holds this share of the highest one's mass. Chosen by hand: with less, it
#: lies outside a 95% interval.
LEAST_SHARE = 0.05
# Within this many sds of a mode, a dip is a ripple of a rough emulator. Chosen by hand.
_RIPPLE_SDS = 3.0
#: A value tells two modes apart if it differs by this many of its sds. Chosen by hand.
DIFFERENT_SDS = 2.0

type Cost = Callable[[np.ndarray], float]


class Mode(NamedTuple):
    """An optimum, about which the posterior is ``point + root @ z`` for standard normal `z`."""

    cost: float
    point: np.ndarray
    root: np.ndarray

    @property
    def log_mass(self) -> float:
        """By Laplace's method, up to a constant."""
        return float(np.linalg.slogdet(self.root)[1] - self.cost)

    def distance(self, points: np.ndarray) -> np.ndarray:
        """How many of its sds away one point is, or each of `(rows, size)`."""
        return np.linalg.norm(np.linalg.solve(self.root, (points - self.point).T), axis=0)


def laplace_root(
    cost_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]],
    point: np.ndarray,
    widest: np.ndarray,
) -> np.ndarray:
    """A root `R` of the covariance about an optimum, ``R R' = H^-1``, with sds up to `widest`.

    The Hessian `H` comes from central differences of the gradient along the columns of `R`, in two
    passes. The second takes them over a standard deviation, so that it sees the posterior's overall
    shape and not the ripples of a rough emulator.
    """
    root = np.diag(widest)
    for step in (1e-4, 1.0):
        columns = []
        for direction in root.T:
            # Shrink a step that leaves the support, or that proves to span many sds.
            for size in step * 0.25 ** np.arange(8):
                above, up = cost_and_gradient(point + size * direction)
                below, down = cost_and_gradient(point - size * direction)
                inside = np.isfinite(above + below)
                if inside and (step < 0.1 or (up - down) @ direction * size < 20):
                    break
            columns.append(root.T @ (up - down) / (2 * size) if inside else np.zeros(len(point)))
        back = np.linalg.inv(root) * widest
        hessian = back.T @ (np.array(columns) + np.array(columns).T) / 2 @ back
        values, vectors = np.linalg.eigh(hessian)
        root = widest[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1))
    return root


def are_separate(posterior: FlatPosterior, mode: Mode, lower: Optimum, widest: np.ndarray) -> bool:
    """Whether a valley lies between a mode and a `lower` optimum. `widest` is the prior's scale."""
    if mode.distance(lower.point) < _RIPPLE_SDS or not has_valley(posterior.cost, mode, lower):
        return False
    # The straight way may only cut the corner of a curved ridge. So seek a pass as well, by
    # descending within planes that cross that way.
    scale = np.linalg.norm(mode.root, axis=1)
    way = lower.point - mode.point
    along = way / widest / np.linalg.norm(way / widest) / widest * scale
    across = (np.eye(len(way)) - np.outer(along, along) / (along @ along)) * scale[:, None]
    return any(
        posterior.minimise(mode.point + share * way, across, rough=True).cost > lower.cost + VALLEY
        for share in (0.5, 0.3, 0.7, 0.4, 0.6, 0.2, 0.8, 0.1, 0.9)
    )


def separate_gaussians(modes: Sequence[Mode]) -> list[int]:
    """The positions of those that matter and are separate, by their Laplace approximations alone.

    The one with the most mass comes first.
    """

    def apart(a: Mode, b: Mode) -> bool:
        return has_valley(lambda at: min(m.cost + m.distance(at) ** 2 / 2 for m in (a, b)), a, b)

    best, *others = sorted(range(len(modes)), key=lambda k: -modes[k].log_mass)
    kept = [best]
    for k in others:
        matters = modes[k].log_mass > modes[best].log_mass + np.log(LEAST_SHARE)
        if matters and all(apart(modes[j], modes[k]) for j in kept):
            kept.append(k)
    return kept


def has_valley(cost: Cost, a: Mode | Optimum, b: Mode | Optimum, depth: float = VALLEY) -> bool:
    """Whether the straight way from `a` to `b` dips by `depth`, beyond what rounding explains."""
    way = b.point - a.point
    dip = max(cost(a.point + share * way) for share in (0.25, 0.5, 0.75)) - max(a.cost, b.cost)
    return bool(dip > depth and dip > depth + _rounding(cost, a.point, way))


def _rounding(cost: Cost, point: np.ndarray, way: np.ndarray) -> float:
    """The deepest valley that rounding could make, which at a cost of 1e9 may well be 20.

    Over tiny steps, third differences remove all that is smooth. For noise of sd `s` their median
    size is `3 s`. A climb ends some `3 s` low and a probe may lie `3 s` high, so `12 s` is safe.
    """
    costs = np.array([cost(point + 1e-4 * step * way) for step in range(16)])
    if not np.isfinite(costs).all():
        return 0.0
    return 4 * float(np.median(np.abs(np.diff(costs, 3))))


class Estimate(NamedTuple):
    """A variable's value at a mode, and its sd there."""

    value: np.ndarray
    sd: np.ndarray


def estimates_at(
    posterior: FlatPosterior, variables: Mapping[str, Tensor], point: np.ndarray, root: np.ndarray
) -> dict[str, Estimate]:
    """Each variable at `point`, with the sd that steps along the columns of `root` give it."""
    evaluate = posterior.evaluator(list(variables.values()))
    rows = [evaluate(at) for at in [point, *(point + root.T)]]
    estimates = {}
    for name, column in zip(variables, zip(*rows, strict=True), strict=True):
        values = np.array(column, dtype=float)
        estimates[name] = Estimate(values[0], np.linalg.norm(values[1:] - values[0], axis=0))
    return estimates


def warn_of_modes(modes: Sequence[Mapping[str, Estimate]], advice: str | None = None) -> None:
    """Warn if there are several, and say where: by theta, and by whatever else tells them apart."""
    if len(modes) < 2:
        return
    telling = {_telling_variable(a, b) for a, b in combinations(modes, 2)}
    places = " and ".join(
        f"{name} = {_format([mode[name] for mode in modes])}"
        for name in modes[0]
        if name in telling
    )
    advice = advice or (
        "A chain of `pm.sample` stays in one of them: use `pc.sample` or `pm.sample_smc`, or rule "
        "some out with `bounds` or `priors`."
    )
    warn(f"The posterior has {len(modes)} or more separate modes, at {places}. {advice}")


def _gap(a: Estimate, b: Estimate) -> float:
    """The greatest difference in any entry, in the wider one's sds."""
    sd = np.fmax(np.fmax(a.sd, b.sd), 1e-300)
    return float(np.max(np.nan_to_num(np.abs(a.value - b.value)) / sd, initial=0))


def _telling_variable(a: Mapping[str, Estimate], b: Mapping[str, Estimate]) -> str:
    """Theta if it differs, and otherwise the variable that differs most."""
    if _gap(a["theta"], b["theta"]) > DIFFERENT_SDS:
        return "theta"
    return max(a, key=lambda name: _gap(a[name], b[name]))


def _format(estimates: Sequence[Estimate]) -> str:
    """The values, with enough digits that those which differ read differently."""
    for digits in range(4, 18):
        formatter = {"all": f"{{:.{digits}g}}".format}
        texts = [np.array2string(e.value, formatter=formatter) for e in estimates]  # type: ignore[arg-type]
        pairs = combinations(zip(estimates, texts, strict=True), 2)
        if all(s != t or _gap(a, b) <= DIFFERENT_SDS for (a, s), (b, t) in pairs):
            break
    return "; ".join(texts)
