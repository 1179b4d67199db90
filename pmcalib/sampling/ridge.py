"""Trace a thin, curved ridge of a density on the unit cube.

Calibration posteriors are often such ridges: the data fix a few *stiff* parameters closely once
the *soft* ones are given, and say little of those. We find the stiff parameters' conditional mode
and width at many values of the soft ones, and fit a GP to each. `ridge_op` then lets a sampler
work with distances from the ridge. That is a change of variables, so a poor fit costs only speed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, optimize
from scipy.special import expit

from pmcalib.gp.conditioning import Conditioned, condition
from pmcalib.gp.fit import fit_process
from pmcalib.gp.kernels import MATERN52
from pmcalib.runtime.parallel import map_tasks

#: From logits to the negative log density of the logits, and its gradient.
type Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]

# A logit is stiff if its sd given the soft ones is below this. A uniform prior's is 1.8.
_STIFF = 0.35
# Points this far below the best, in log density, lie outside the posterior. Those somewhat lower
# still show the ridge's shape.
_DEPTH = 10.0
# The GPs see expit(logit / SQUASH): bounded, so they never extrapolate far, yet open in the tails.
SQUASH = 3.0
_N_PER_SOFT, _N_MOST, _N_ROUNDS = 80, 720, 6


@dataclass(frozen=True, eq=False)
class Ridge:
    """A map from roughly independent standard normals `z` to the unit cube.

    The soft logits are ``u = centre + scale * z[soft]``. With `g` the GPs' means at
    ``expit(u / SQUASH)`` plus `offset`, the stiff parameters are
    ``soft_clip(root @ (g[:-1] + exp(g[-1]) * z[stiff]), margin)``.

    Attributes
    ----------
    samples : (points, parameters)
        Points of the cube that cover the posterior.
    """

    soft: np.ndarray
    stiff: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    root: np.ndarray
    margin: np.ndarray
    offset: np.ndarray
    surfaces: tuple[Conditioned, ...]
    samples: np.ndarray


def soft_clip(v: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """Map the line onto (0, 1), bending only within `margin` of the ends.

    Unlike a logit, it keeps a straight ridge straight.
    """
    return margin * (np.logaddexp(0, v / margin) - np.logaddexp(0, (v - 1) / margin))


class _Tracer:
    """Conditional modes of the stiff parameters, before clipping."""

    def __init__(
        self, cost: Cost, mode: np.ndarray, covariance: np.ndarray, soft: list[int]
    ) -> None:
        self.cost, self.soft = cost, np.array(soft)
        self.stiff = stiff = np.setdiff1d(np.arange(len(mode)), soft)
        unit = expit(mode)
        precision = np.linalg.inv(covariance) / np.outer(unit * (1 - unit), unit * (1 - unit))
        own = precision[np.ix_(stiff, stiff)]
        self.root, self.margin = np.linalg.cholesky(np.linalg.inv(own)), np.diag(own) ** -0.5
        self.slope = -np.linalg.solve(own, precision[np.ix_(stiff, soft)])
        self.logits, self.modes = [mode[soft]], [unit[stiff]]
        self.widths, self.costs = [1.0], [self._cost(mode[soft], unit[stiff])[0]]

    def _cost(self, u: np.ndarray, v: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost of `(expit(u), v)`, and its gradient by `v` in whitened steps."""
        w, logits = self.margin, np.empty(len(u) + len(v))
        with np.errstate(all="ignore"):
            p, q = soft_clip(v, w), soft_clip(1 - v, w)
            logits[self.soft], logits[self.stiff] = u, np.log(p / q)
            if not np.isfinite(logits).all():
                return np.inf, np.zeros(len(v))
            value, gradient = self.cost(logits)
            below, above = expit(-v / w), expit((v - 1) / w)
            stretch = expit(v / w) * expit((1 - v) / w)
            value += np.sum(np.log(p * q / stretch)) + np.sum(np.log(expit(u) * expit(-u)))
            slope = (gradient[self.stiff] + q - p) / (p * q) * stretch * -np.expm1(-1 / w)
        return value, self.root.T @ (slope - (below - above) / w)

    def add(self, u: np.ndarray) -> None:
        """Descend to the ridge at `u`, by BFGS from the nearest point known to lie on it."""
        gaps = expit(u) - expit(self.logits)
        near = np.argmin(np.sum(gaps**2, axis=1))
        v = np.clip(self.modes[near] + self.slope @ gaps[near], 0, 1)
        (value, gradient), inverse = self._cost(u, v), np.eye(len(v))
        for _ in range(20):
            step = -inverse @ gradient
            if not np.isfinite(value) or -gradient @ step < 0.03:
                break
            for _ in range(8):
                new_value, new_gradient = self._cost(u, v + self.root @ step)
                if new_value < value:
                    break
                step = step / 3
            else:
                break
            change = new_gradient - gradient
            if step @ change > 0:
                update = np.eye(len(v)) - np.outer(step, change) / (step @ change)
                inverse = update @ inverse @ update.T + np.outer(step, step) / (step @ change)
            v, value, gradient = v + self.root @ step, new_value, new_gradient
        if value < min(self.costs) + 1.5 * _DEPTH:
            across = self.root.sum(axis=1) / np.sqrt(len(v))
            rise = sum(self._cost(u, v + sign * 1.5 * across)[0] - value for sign in (1, -1))
            self.logits.append(u)
            self.modes.append(v)
            self.widths.append(1.5 / np.sqrt(np.clip(rise, 0.25, 50)))
            self.costs.append(value)

    def misfit(self) -> np.ndarray:
        """How far each point lies from a plane through the logits, in widths of the ridge."""
        u, v = np.array(self.logits), np.array(self.modes)
        p = np.clip(soft_clip(v, self.margin), 1e-3, 1 - 1e-3)
        design, logits = np.column_stack([np.ones(len(u)), u]), np.log(p / (1 - p))
        if len(u) < design.shape[1] + 3:
            return np.full(len(u), 1e3)
        plane = expit(design @ np.linalg.lstsq(design, logits)[0])
        distance = np.linalg.norm(np.linalg.solve(self.root, (p - plane).T), axis=0)
        return distance * np.sqrt(len(u) / (len(u) - design.shape[1]))

    def explore(self, count: int, scale: np.ndarray, rng: np.random.Generator) -> None:
        """Add points: near the mode, from the prior, and beside those where the ridge bends."""
        found, misfit = np.array(self.logits), self.misfit() ** 2 + 1e-9
        best = found[np.array(self.costs) < min(self.costs) + _DEPTH]
        spread = np.minimum(np.hypot(best.std(axis=0), scale), 2.2)
        new = rng.normal(best.mean(axis=0), spread, (count, len(scale)))
        new[::4] = 1.3 * rng.logistic(size=new[::4].shape)
        if len(found) > 1:
            parents = found[rng.choice(len(found), len(new[1::2]), p=misfit / misfit.sum())]
            # The axes that lie far out are those that put a point on an arm, so they are kept.
            far = np.abs(parents - best.mean(axis=0)) > spread * rng.uniform(0, 1.5, parents.shape)
            new[1::2] = np.where(far, rng.normal(parents, spread / 3), new[1::2])
        for u in new:
            self.add(u)


def _soft_axes(
    cost: Cost, mode: np.ndarray, covariance: np.ndarray, banned: int | None
) -> dict[int, float]:
    """The axes that are wide given the soft ones before them, and how wide."""
    left, soft = covariance.copy(), {}
    rest = list(range(len(mode)))
    while rest:
        axis = max(rest, key=lambda i: left[i, i] * (i != banned))
        rest.remove(axis)
        width = np.sqrt(left[axis, axis])
        # Ripples in an emulator, or one narrow arm, can make a wide axis look narrow at the mode.
        if _STIFF / 5 < width < _STIFF and rest:
            width = _profile_width(cost, mode, axis, rest, np.sqrt(covariance.diagonal()[rest]))
        if width < _STIFF or axis == banned:
            break
        soft[axis] = width
        left -= np.outer(left[axis], left[axis]) / left[axis, axis]
    return dict(sorted(soft.items()))


def _profile_width(
    cost: Cost, mode: np.ndarray, axis: int, rest: list[int], scale: np.ndarray
) -> float:
    """The sd implied by a step of one logit along `axis`, when the axes `rest` may follow."""

    def moved(z: np.ndarray, step: float) -> tuple[float, np.ndarray]:
        point = mode.copy()
        point[axis] += step
        point[rest] += scale * z
        value, gradient = cost(point)
        return min(value, 1e30), gradient[rest] * scale

    options = {"maxfun": 25, "gtol": 0.1}
    lowest = min(
        optimize.minimize(moved, 0 * scale, (step,), "L-BFGS-B", jac=True, options=options).fun
        for step in (1.0, -1.0)
    )
    return float(np.sqrt(0.5 / max(lowest - cost(mode)[0], 0.5)))


def trace_ridge(
    cost: Cost,
    mode: np.ndarray,
    covariance: np.ndarray,
    rng: np.random.Generator,
    banned: int | None = None,
) -> Ridge | None:
    """The ridge through `mode`, or None if a linear map of the logits would serve as well.

    `covariance` is the Laplace approximation there. The axis `banned` may not be soft.
    """
    axes = _soft_axes(cost, mode, covariance, banned)
    soft, scale, k = list(axes), np.array(list(axes.values())), len(axes)
    if not 0 < k < len(mode):
        return None
    tracer = _Tracer(cost, mode, covariance, soft)

    for done in range(_N_ROUNDS):
        if done == 2 and tracer.misfit().max() < 2:
            return None
        tracer.explore(min(_N_PER_SOFT * k, _N_MOST) // _N_ROUNDS, scale, rng)

    u, v, widths = map(np.array, (tracer.logits, tracer.modes, tracer.widths))
    # Where the ridge folds back it runs along the stiff axes, and this map would hide the rest.
    if np.mean(widths[np.array(tracer.costs) < min(tracer.costs) + _DEPTH / 2] > 2.5) > 0.1:
        widest = soft[int(scale.argmax())]
        return trace_ridge(cost, mode, covariance, rng, widest) if banned is None else None
    if len(u) < 8 * k:
        return None
    # Whitened, the surfaces' errors all count alike.
    heights = np.column_stack(
        [linalg.solve_triangular(tracer.root, v.T, lower=True).T, np.log(widths)]
    )
    offset, points = heights.mean(axis=0), expit(u / SQUASH)
    columns = list((heights - offset).T.copy())
    fits = map_tasks(
        partial(fit_process, codes=[MATERN52], widen=False), [(points, y) for y in columns]
    )
    if sum(fit.error for fit in fits[:-1]) > np.mean(tracer.misfit() ** 2) / 2:
        return None

    samples = np.empty((len(u), len(mode)))
    scatter = widths[:, None] * rng.standard_normal(v.shape) @ tracer.root.T
    samples[:, soft], samples[:, tracer.stiff] = expit(u), soft_clip(v + scatter, tracer.margin)
    samples = rng.permutation(samples[np.array(tracer.costs) < min(tracer.costs) + _DEPTH])
    # Following wiggles that are small or do not generalise would only make the map rough.
    fits = [replace(f, nugget=max(f.nugget, (0.05 + f.error) / (f.variance + 1e-12))) for f in fits]
    surfaces = tuple(condition(fit, points, y) for fit, y in zip(fits, columns, strict=True))
    return Ridge(
        tracer.soft,
        tracer.stiff,
        mode[soft],
        scale,
        tracer.root,
        tracer.margin,
        offset,
        surfaces,
        samples,
    )
