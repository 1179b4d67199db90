"""Find a posterior's modes and its shape there, before any sampling."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmcalib.messages import warn
from pmcalib.models.objective import Objective
from pmcalib.models.start import Start
from pmcalib.numerics.parallel import one_blas_thread

_N_STARTS = 6
_N_FOCUS = 256
# Two optima are separate modes if the density falls this far (in logs) on the way between them,
_VALLEY = 6.0
# and the lesser matters if it holds at least this share of the greater's mass.
_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Pilot:
    """What the pilot found.

    Attributes
    ----------
    starts : dict
        By variable.
    theta : (draws, parameters)
        The mode, then draws that cover the posterior generously.
    values : dict
        The declared values at the mode.
    """

    starts: dict[str, Start]
    theta: np.ndarray
    values: dict[str, np.ndarray]


def find_optima(
    objective: Objective, draws: np.ndarray, count: int, *, rough: bool
) -> list[tuple[float, np.ndarray]]:
    """Optimise from `count` starts, the first being the centre. Return the results, best first."""
    scale = _spread(draws)
    starts = np.vstack([objective.centre, draws])
    for name, at in objective.slices.items():
        # Hyperparameters can have very wide priors, whose tails are hopeless places to start.
        if not name.rpartition("::")[2].startswith("theta"):
            transformed = objective.model.rvs_to_transforms[objective.model[name]] is not None
            scale[at] = np.minimum(scale[at], 1) if transformed else scale[at] / 100
            starts[:, at] = np.clip(
                starts[:, at], starts[0, at] - scale[at], starts[0, at] + scale[at]
            )
    costs = np.array([objective(start)[0] for start in starts])
    usable = np.flatnonzero(np.isfinite(costs))
    if not len(usable):
        raise ValueError(
            f"The model's density is zero at all {len(starts)} points tried. Check that the "
            "simulator gives finite values within `bounds`, and that `priors` allow such values."
        )
    # Half the starts are the most promising ones, and half are spread without prejudice.
    promising = usable[np.argsort(costs[usable])][: (count + 1) // 2]
    chosen = [*promising, *(i for i in usable if i not in promising)][:count]
    found = [objective.minimise(starts[i], scale, rough=rough) for i in chosen]
    return sorted(found, key=lambda pair: pair[0])


def _spread(draws: np.ndarray) -> np.ndarray:
    low, high = np.quantile(draws, [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, 1.0)


def laplace_root(objective: Objective, mode: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """A root of the covariance of a Gaussian that fits about `mode`, no wider than `widest`.

    The second pass takes differences over a standard deviation, so that it sees the posterior's
    overall shape and not the ripples of a rough emulator.
    """
    root = np.diag(widest)
    for step in (1e-4, 1.0):
        columns = []
        for direction in root.T:
            for size in step * 0.25 ** np.arange(8):
                (a, up), (b, down) = (
                    objective(mode + size * direction),
                    objective(mode - size * direction),
                )
                if np.isfinite(a + b) and (step < 1 or (up - down) @ direction * size < 20):
                    break
            columns.append(root.T @ (up - down) / (2 * size) if np.isfinite(a + b) else 0 * up)
        back = np.linalg.inv(root) * widest
        hessian = back.T @ (np.array(columns) + np.array(columns).T) / 2 @ back
        values, vectors = np.linalg.eigh(hessian)
        root = widest[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1))
    return root


def is_separate(
    objective: Objective,
    a: tuple[float, np.ndarray],
    b: tuple[float, np.ndarray],
    depth: float = _VALLEY,
) -> bool:
    """Whether a valley of this `depth` lies on the straight way between two optima."""
    shares = (0.5, 0.25, 0.75)
    return any(objective(a[1] + s * (b[1] - a[1]))[0] > max(a[0], b[0]) + depth for s in shares)


def run_pilot(model: Any, values: dict[str, Any], stand_ins: Collection[str]) -> Pilot:
    """Search the scratch `model`, whose declared `values` include theta."""
    sampled = {name: value for name, value in values.items() if not isinstance(value, np.ndarray)}
    rng = np.random.default_rng(0)
    with one_blas_thread():
        objective = Objective(model, jacobian=True)
        declared = objective.evaluator(list(sampled.values()))
        if not model.free_RVs:
            at_mode = values | dict(zip(sampled, declared(objective.centre), strict=True))
            return Pilot({}, at_mode["theta"][None], at_mode)
        draws = objective.prior_draws(rng)
        widest = 1.2 * _spread(draws)
        best, *others = find_optima(objective, draws, _N_STARTS, rough=True)
        roots = [laplace_root(objective, best[1], widest)]
        modes = [best]
        for other in others:
            if other[0] < best[0] + 10 and all(
                _is_distinct(objective, m, r, other) for m, r in zip(modes, roots, strict=True)
            ):
                root = laplace_root(objective, other[1], widest)
                mass = (
                    best[0] - other[0] + np.linalg.slogdet(root)[1] - np.linalg.slogdet(roots[0])[1]
                )
                if mass > np.log(_SHARE):
                    modes.append(other)
                    roots.append(root)

    theta_at = objective.evaluator([sampled["theta"]])
    around = [
        modes[i % len(modes)][1] + 1.5 * roots[i % len(modes)] @ rng.standard_normal(len(widest))
        for i in range(_N_FOCUS - 1)
    ]
    theta = np.array([theta_at(point)[0] for point in [best[1], *around]])
    at_mode = values | dict(zip(sampled, declared(best[1]), strict=True))
    if len(modes) > 1:
        places = "; ".join(np.array2string(theta_at(point)[0], precision=4) for _, point in modes)
        warn(
            f"The posterior has {len(modes)} or more separate modes, at theta = {places}. A chain "
            "of `pm.sample` stays in one of them: use `pm.sample_smc`, or rule some out with "
            "`bounds` or `priors`."
        )
        # Dispersed starts let R-hat show the trouble too.
        return Pilot({}, theta, at_mode)

    natural = objective.evaluator(model.free_RVs)(best[1])
    starts = {}
    for (name, at), value, centre in zip(
        objective.slices.items(), natural, objective.split(best[1]), strict=True
    ):
        root = roots[0][at]
        factor = np.linalg.qr(root.T, mode="r").T
        factor = (
            factor * np.sign(np.diag(factor))
            if centre.ndim == 1
            else np.diag(np.linalg.norm(root, axis=1))
        )
        if name not in stand_ins and name.removesuffix("_unit") not in stand_ins:
            starts[name] = Start(np.asarray(value), centre, factor)
    return Pilot(starts, theta, at_mode)


def _is_distinct(
    objective: Objective,
    mode: tuple[float, np.ndarray],
    root: np.ndarray,
    other: tuple[float, np.ndarray],
) -> bool:
    if np.linalg.norm(np.linalg.solve(root, other[1] - mode[1])) < 3 or not is_separate(
        objective, mode, other
    ):
        return False
    # A rough search can stop short on a curved ridge, so finish both climbs before judging.
    scale = np.linalg.norm(root, axis=1)
    a, b = (objective.minimise(point, scale) for _, point in (mode, other))
    return is_separate(objective, a, b)
