"""Look at a posterior before sampling it, so that the chains start and move well."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from scipy.special import logit

from pmcalib.runtime.messages import warn
from pmcalib.runtime.serial_blas import one_blas_thread
from pmcalib.runtime.types import Tensor, Value
from pmcalib.sampling.modes import find_optima, laplace_root, prior_spread, separate_modes
from pmcalib.sampling.objective import Objective
from pmcalib.sampling.ridge import Ridge, trace_ridge
from pmcalib.sampling.ridge_op import pack_ridge
from pmcalib.sampling.start import Start

_N_STARTS = 6
_N_FOCUS = 256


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
    modes : (modes, parameters)
        Theta at each separate mode, the highest first.
    """

    starts: dict[str, Start]
    theta: np.ndarray
    values: dict[str, np.ndarray]
    modes: np.ndarray


def run_pilot(
    model: pm.Model,
    values: dict[str, Value],
    stand_ins: Collection[str],
    *,
    n_starts: int | None = None,
) -> Pilot:
    """Search the scratch `model`, whose declared `values` include theta."""
    sampled = {name: value for name, value in values.items() if not isinstance(value, np.ndarray)}
    objective, rng = Objective(model, jacobian=True), np.random.default_rng(0)
    theta_at = objective.evaluator([sampled["theta"]])

    def result(
        starts: dict[str, Start], peaks: Sequence[np.ndarray], around: Iterable[np.ndarray]
    ) -> Pilot:
        at_mode = zip(sampled, objective.evaluator(list(sampled.values()))(peaks[0]), strict=True)
        theta = np.array([theta_at(point)[0] for point in [peaks[0], *around]])
        modes = np.array([theta_at(point)[0] for point in peaks])
        return Pilot(starts, theta, values | dict(at_mode), modes)

    if not model.free_RVs:
        return result({}, [objective.centre], [])
    with one_blas_thread():
        count = n_starts or _N_STARTS
        draws = objective.prior_draws(rng, 4 * count)
        widest = 1.2 * prior_spread(draws)
        optima = find_optima(objective, draws, count, rough=True)
        modes = separate_modes(objective, optima, widest)
        normal = 1.5 * rng.standard_normal((len(modes), _N_FOCUS // len(modes), len(widest)))
        around = np.vstack([m[1] + z @ root.T for (m, root), z in zip(modes, normal, strict=True)])
        (_, mode), root = modes[0]
        if len(modes) > 1:
            _warn_of_modes([theta_at(point)[0] for (_, point), _ in modes])
            # Dispersed starts let R-hat show the trouble too.
            return result({}, [point for (_, point), _ in modes], rng.permutation(around))

        starts = whitening_starts(objective, mode, root)
        starts = {n: s for n, s in starts.items() if n.removesuffix("_unit") not in stand_ins}
        for name, start in starts.items():
            box, at = _box(model[name]), objective.slices[name]
            if box is not None and (ridge := _ridge(objective, at, mode, widest, rng)):
                starts[name] = replace(start, ridge=pack_ridge(ridge, *box))
                around[:, at] = logit(np.resize(ridge.samples, around[:, at].shape))
    return result(starts, [mode], around)


def whitening_starts(objective: Objective, mode: np.ndarray, root: np.ndarray) -> dict[str, Start]:
    """Each free variable's share of a mode and of the root of its covariance."""
    natural, starts = objective.evaluator(objective.model.free_RVs)(mode), {}
    rows = zip(objective.slices.items(), natural, objective.split(mode), strict=True)
    for (name, at), value, centre in rows:
        factor = np.diag(np.linalg.norm(root[at], axis=1))
        if centre.ndim == 1:
            factor = np.linalg.qr(root[at].T, mode="r").T
            factor *= np.sign(np.diag(factor))
        starts[name] = Start(np.asarray(value), centre, factor)
    return starts


def _box(rv: Tensor) -> tuple[np.ndarray, np.ndarray] | None:
    """The bounds of a vector of calibration parameters that the sampler would see as logits."""
    if not rv.name.startswith("theta") or rv.ndim != 1:
        return None
    size, op = rv.type.shape[0], rv.owner.op
    if isinstance(op, pm.Beta):
        return np.zeros(size), np.ones(size)
    limits: Sequence[Tensor] = op.dist_params(rv.owner) if isinstance(op, pm.Uniform) else [None]
    if all(hasattr(limit, "data") for limit in limits):
        return np.broadcast_to(limits[0].data, size), np.broadcast_to(limits[1].data, size)
    return None


def _ridge(
    objective: Objective, at: slice, mode: np.ndarray, widest: np.ndarray, rng: np.random.Generator
) -> Ridge | None:
    """The ridge of the variable `at`, with the other variables held at the mode."""
    if at.stop - at.start < 2:
        return None

    def cost(logits: np.ndarray) -> tuple[float, np.ndarray]:
        point = mode.copy()
        point[at] = logits
        value, gradient = objective(point)
        return value, gradient[at]

    root = laplace_root(cost, mode[at], widest[at], local=True)
    return trace_ridge(cost, mode[at], root @ root.T, rng)


def _warn_of_modes(thetas: list[np.ndarray]) -> None:
    places = "; ".join(np.array2string(theta, precision=4) for theta in thetas)
    warn(
        f"The posterior has {len(thetas)} or more separate modes, at theta = {places}. A chain "
        "of `pm.sample` stays in one of them: use `pm.sample_smc`, or rule some out with "
        "`bounds` or `priors`."
    )
