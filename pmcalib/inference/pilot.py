"""Look at a posterior before sampling it, so that the chains start and move well."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm

from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import Value
from pmcalib.inference.locate import prior_spread
from pmcalib.inference.modes import Optimum, find_optima, separate_modes
from pmcalib.inference.objective import Objective
from pmcalib.inference.start import Start

_N_STARTS = 6
_N_FOCUS = 256
_N_PROBES = 32
_AWKWARD = 4.0
_SLIGHT = 1.5
_CORRELATED = 0.7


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
    misfit : float
        By how much the log density departs from that of a Gaussian, where that Gaussian lies.
    correlation : float
        The greatest in that Gaussian between one variable and the others.
    """

    starts: dict[str, Start]
    theta: np.ndarray
    values: dict[str, np.ndarray]
    modes: np.ndarray
    misfit: float = 0.0
    correlation: float = 0.0

    @property
    def is_awkward(self) -> bool:
        """Whether NUTS needs more help than whitening each variable."""
        return self.misfit > _AWKWARD or self.correlation > _CORRELATED

    @property
    def is_mild(self) -> bool:
        """Whether its misfit is no more than a slight skew in each coordinate adds up to."""
        dimensions = sum(start.centre.size for start in self.starts.values())
        return self.misfit <= _SLIGHT * dimensions and self.correlation <= _CORRELATED

    @property
    def is_thin(self) -> bool:
        """Whether the posterior may be a thin ridge."""
        return self.misfit > 20 or self.correlation > 0.95

    def warn_of_modes(self) -> None:
        """Warn if there are several."""
        if len(self.modes) > 1:
            _warn_of_modes([*self.modes])


def run_pilot(
    model: pm.Model,
    values: dict[str, Value],
    stand_ins: Collection[str],
    *,
    n_starts: int | None = None,
) -> Pilot:
    """Search the scratch `model`, whose declared `values` include theta."""
    sampled = {name: value for name, value in values.items() if not isinstance(value, np.ndarray)}
    objective = Objective(model, jacobian=True)
    rng = np.random.default_rng(0)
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
            # Dispersed starts let R-hat show the trouble too.
            return result({}, [point for (_, point), _ in modes], rng.permutation(around))

        starts = whitening_starts(objective, mode, root)
        starts = {n: s for n, s in starts.items() if n.removesuffix("_unit") not in stand_ins}
        # Along one axis, NUTS needs no help.
        misfit = _misfit(objective, optima, root, rng) if len(mode) > 1 else 0.0
        correlation = _correlation(objective, root)
    if misfit > _AWKWARD:
        # Such a posterior may reach much farther than it seems to at its mode.
        axes, widths, _ = np.linalg.svd(root / widest[:, None])
        wide = widest[:, None] * axes * np.minimum(4 * widths, 1)
        around[::2] = mode + normal[0, ::2] @ wide.T
    return replace(result(starts, [mode], around), misfit=misfit, correlation=correlation)


def _misfit(
    objective: Objective, optima: Sequence[Optimum], root: np.ndarray, rng: np.random.Generator
) -> float:
    """The range of the log ratio to the Gaussian, at its draws and at the other good optima."""
    best, mode = optima[0]

    def ratio(z: np.ndarray, cost: float | None = None) -> float:
        return z @ z / 2 + best - (objective.value(mode + root @ z) if cost is None else cost)

    ratios = [*map(ratio, rng.standard_normal((_N_PROBES, len(mode))))]
    ratios += [ratio(np.linalg.solve(root, at - mode), c) for c, at in optima if c < best + 6]
    # `root` fits a curved ridge only as far as it is straight. So far out, some misfit is usual.
    axes = np.eye(len(mode))[np.argsort(np.linalg.norm(root, axis=0))[-4:]]
    ratios += [ratio(far * z) / by for z in [*axes, *-axes] for far, by in ((3, 2), (8, 40))]
    return float(np.ptp(ratios))


def _correlation(objective: Objective, root: np.ndarray) -> float:
    """The greatest canonical correlation of a variable with the rest."""
    greatest = 0.0
    for at in objective.slices.values():
        own, rest = (np.linalg.qr(rows.T)[0] for rows in (root[at], np.delete(root, at, axis=0)))
        greatest = max(greatest, np.linalg.norm(own.T @ rest, 2) if rest.size else 0.0)
    return float(greatest)


def whitening_starts(objective: Objective, mode: np.ndarray, root: np.ndarray) -> dict[str, Start]:
    """Each free variable's share of a mode and of the root of its covariance."""
    natural = objective.evaluator(objective.free)(mode)
    starts = {}
    rows = zip(objective.slices.items(), natural, objective.split(mode), strict=True)
    for (name, at), value, centre in rows:
        factor = np.diag(np.linalg.norm(root[at], axis=1))
        if centre.ndim == 1:
            factor = np.linalg.qr(root[at].T, mode="r").T
            factor *= np.sign(np.diag(factor))
        starts[name] = Start(np.asarray(value), centre, factor)
    return starts


def _warn_of_modes(thetas: list[np.ndarray]) -> None:
    places = "; ".join(np.array2string(theta, precision=4) for theta in thetas)
    warn(
        f"The posterior has {len(thetas)} or more separate modes, at theta = {places}. A chain "
        "of `pm.sample` stays in one of them: use `pc.sample` or `pm.sample_smc`, or rule some "
        "out with `bounds` or `priors`."
    )
