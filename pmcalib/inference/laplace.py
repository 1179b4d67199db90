"""Fit a Gaussian to a posterior before sampling it, so that the chains start and move well."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
import pymc as pm

from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import Value
from pmcalib.inference.flat import FlatPosterior, Optimum
from pmcalib.inference.modes import VALLEY, Estimate, Mode, estimates_at
from pmcalib.inference.search import ModeSearch
from pmcalib.inference.start import Start

# All chosen by hand. More starts find more modes, and each adds a climb to every build.
_N_STARTS = 6
# The draws that cover the posterior, and how many times wider than its Gaussian they are. Wider
# draws make the approximations that are tuned to them safer, and fewer of them good enough.
_N_DRAWS = 256
_INFLATION = 1.5
# Half of them are this many times wider again if the posterior is far from Gaussian.
_WIDE_INFLATION = 4.0
# The draws of the Gaussian at which the misfit is measured. Each costs an evaluation.
_N_PROBES = 32
# Beyond this misfit or correlation, whitening each variable is not enough. Lower limits learn a map
# more often, which costs seconds; validation/convergence.py shows whether they are low enough.
_AWKWARD_MISFIT = 4.0
_AWKWARD_CORRELATION = 0.7
# The misfit that a slight skew adds for each coordinate.
_SKEW_MISFIT = 1.5
# Beyond either of these, the order of the variables in that map is worth a trial.
_THIN_MISFIT = 20.0
_THIN_CORRELATION = 0.95


@dataclass(frozen=True, eq=False)
class LaplaceFit:
    """The modes of a posterior, and the Gaussian about the highest.

    Attributes
    ----------
    starts : dict
        By free variable. It is empty if there are separate modes.
    theta : (draws, parameters)
        The mode, then draws that cover the posterior generously.
    values : dict
        The declared values at the mode.
    estimates : list of dict
        The declared values and their sds at each separate mode, the highest first.
    draws : list of dict
        The declared values at a few draws of the Gaussians, which are not widened.
    misfit : float
        By how much the log density departs from that of a Gaussian, where that Gaussian lies.
    correlation : float
        The greatest in that Gaussian between one variable and the others.
    search : ModeSearch or None
        The climbs behind it, unless the model has no free variable.
    """

    starts: dict[str, Start]
    theta: np.ndarray
    values: dict[str, np.ndarray]
    estimates: Sequence[Mapping[str, Estimate]]
    draws: Sequence[dict[str, np.ndarray]]
    misfit: float = 0.0
    correlation: float = 0.0
    search: ModeSearch | None = None

    @property
    def modes(self) -> np.ndarray:
        """Theta at each separate mode, `(modes, parameters)`."""
        return np.array([estimates["theta"].value for estimates in self.estimates])

    @property
    def is_awkward(self) -> bool:
        """Whether NUTS needs more help than whitening each variable."""
        return self.misfit > _AWKWARD_MISFIT or self.correlation > _AWKWARD_CORRELATION

    @property
    def is_mild(self) -> bool:
        """Whether its misfit is no more than a slight skew in each coordinate adds up to."""
        size = sum(start.centre.size for start in self.starts.values())
        return self.misfit <= _SKEW_MISFIT * size and self.correlation <= _AWKWARD_CORRELATION

    @property
    def is_thin(self) -> bool:
        """Whether the posterior may be a thin ridge."""
        return self.misfit > _THIN_MISFIT or self.correlation > _THIN_CORRELATION


def fit_laplace(
    model: pm.Model,
    values: dict[str, Value],
    stand_ins: Collection[str],
    *,
    n_starts: int | None = None,
) -> LaplaceFit:
    """Search the scratch `model`, whose declared `values` include theta.

    The variables `stand_ins` will have other priors in the real model, and so get no start.
    """
    sampled = {name: value for name, value in values.items() if not isinstance(value, np.ndarray)}
    posterior = FlatPosterior(model)
    rng = np.random.default_rng(0)
    values_at = posterior.evaluator(list(sampled.values()))
    theta_at = posterior.evaluator([sampled["theta"]])

    def summarise(modes: Sequence[Mode], draws: Iterable[np.ndarray]) -> LaplaceFit:
        estimates = [estimates_at(posterior, sampled, mode.point, mode.root) for mode in modes]
        at_mode = {name: estimate.value for name, estimate in estimates[0].items()}
        theta = np.array([theta_at(point)[0] for point in [modes[0].point, *draws]])
        plain = [values | dict(zip(sampled, values_at(p), strict=True)) for p in _draws(modes)]
        return LaplaceFit({}, theta, values | at_mode, estimates, plain)

    if not model.free_RVs:
        return summarise([Mode(0.0, posterior.centre, np.eye(0))], [])
    with one_blas_thread():
        search = ModeSearch(posterior, rng, n_starts or _N_STARTS)
        modes = search.modes()
        size = len(posterior.centre)
        normal = _INFLATION * rng.standard_normal((len(modes), _N_DRAWS // len(modes), size))
        draws = np.vstack([m.point + z @ m.root.T for m, z in zip(modes, normal, strict=True)])
        if len(modes) > 1:
            # With no starts, the chains are dispersed, and R-hat shows the trouble too.
            return replace(summarise(modes, rng.permutation(draws)), search=search)

        [mode] = modes
        # Along one axis, NUTS needs no help.
        misfit = _misfit(posterior, mode, search.optima, rng) if size > 1 else 0.0
    if misfit > _AWKWARD_MISFIT:
        # Such a posterior may reach much farther than it seems to at its mode.
        axes, widths, _ = np.linalg.svd(mode.root / search.widest[:, None])
        wide = search.widest[:, None] * axes * np.minimum(_WIDE_INFLATION * widths, 1)
        draws[::2] = mode.point + normal[0, ::2] @ wide.T
    starts = whitening_starts(posterior, mode.point, mode.root)
    return replace(
        summarise(modes, draws),
        starts={n: s for n, s in starts.items() if n.removesuffix("_unit") not in stand_ins},
        misfit=misfit,
        search=search,
        correlation=_correlation(posterior, mode.root),
    )


def _draws(modes: Sequence[Mode]) -> list[np.ndarray]:
    """`_N_PROBES` points, from each mode's Gaussian in turn."""
    normal = np.random.default_rng(0).standard_normal((_N_PROBES, len(modes[0].point)))
    return [mode.point + mode.root @ z for mode, z in zip(cycle(modes), normal)]


def whitening_starts(
    posterior: FlatPosterior, point: np.ndarray, root: np.ndarray
) -> dict[str, Start]:
    """Each free variable's marginal of the Gaussian ``point + root @ z``.

    A vector keeps its correlations, as a Cholesky factor. Anything else keeps only its sds.
    """
    natural = posterior.evaluator(posterior.free)(point)
    starts = {}
    rows = zip(posterior.slices.items(), natural, posterior.split(point), strict=True)
    for (name, at), value, centre in rows:
        if centre.ndim == 1:
            factor = np.linalg.qr(root[at].T, mode="r").T
            factor *= np.sign(np.diag(factor))
        else:
            factor = np.diag(np.linalg.norm(root[at], axis=1))
        starts[name] = Start(np.asarray(value), centre, factor)
    return starts


def _misfit(
    posterior: FlatPosterior, mode: Mode, optima: Sequence[Optimum], rng: np.random.Generator
) -> float:
    """The range of ``log posterior - log Gaussian``, at the Gaussian's draws and at good optima."""

    def log_ratio(z: np.ndarray) -> float:
        return z @ z / 2 + mode.cost - posterior.cost(mode.point + mode.root @ z)

    size = len(mode.point)
    ratios = [log_ratio(z) for z in rng.standard_normal((_N_PROBES, size))]
    for cost, point in optima:
        if cost < mode.cost + VALLEY:
            ratios.append(float(mode.distance(point)) ** 2 / 2 + mode.cost - cost)
    # The Gaussian fits a curved ridge only as far as that is straight, so look 3 and 8 sds along
    # its four longest axes. So far out some misfit is usual, and it is discounted.
    axes = np.eye(size)[np.argsort(np.linalg.norm(mode.root, axis=0))[-4:]]
    for z in [*axes, *-axes]:
        ratios += [log_ratio(3 * z) / 2, log_ratio(8 * z) / 40]
    return float(np.ptp(ratios))


def _correlation(posterior: FlatPosterior, root: np.ndarray) -> float:
    """The greatest canonical correlation of a variable with the rest."""
    greatest = 0.0
    for at in posterior.slices.values():
        variable = np.linalg.qr(root[at].T)[0]
        rest = np.linalg.qr(np.delete(root, at, axis=0).T)[0]
        if rest.size:
            greatest = max(greatest, float(np.linalg.norm(variable.T @ rest, 2)))
    return greatest
