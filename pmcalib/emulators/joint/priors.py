"""The joint emulator's default priors, and the mode and shape of their posterior given the runs.

Each hyperparameter is a function of a Gamma variable, so all those with default priors make one
vector. The sampler sees its logarithm, whitened, which removes the ridge between a component's sd
and its lengthscales. The correlation `rho` of Higdon et al. is Beta(1, 0.1), which puts much of its
mass where `rho` rounds to 1; that is the same as ``-log(1 - rho)`` being Gamma(1, 0.1).
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt

from pmcalib.backend.compiled.join import join
from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.types import Value
from pmcalib.emulators.joint.observed import ReducedRuns
from pmcalib.gp.descent import climb
from pmcalib.inference.start import Start

SD = "emulator_sd"
LENGTHSCALE = "emulator_lengthscale"
NUGGET = "emulator_nugget"
TRUNCATION = "truncation_sd"
NAMES = SD, LENGTHSCALE, NUGGET, TRUNCATION
#: The shape and rate of the Gamma variable behind each. `docs/svdgp.md` gives them in the notation
#: of Higdon et al.
GAMMAS = {SD: (5.0, 5.0), LENGTHSCALE: (1.0, 0.1), NUGGET: (3.0, 0.3), TRUNCATION: (1.0, 1.0)}
# The limits of the search in a Gamma variable's log, within which no hyperparameter overflows.
_LOG_RAW_LIMITS = -600.0, 5.0
# The step in those logs for the Hessian's differences, chosen by hand to be well above rounding.
_STEP = 1e-3


def from_raw(name: str, raw: Value, runs: ReducedRuns) -> Value:
    """A hyperparameter from its Gamma variable, as an array or a tensor.

    The sd is ``raw^-1/2``, and the truncation's is that times the runs' residual. The nugget is
    ``1 / (e^raw - 1)``. A lengthscale is such that runs half the range apart have the Gaussian
    correlation ``rho = 1 - e^-raw``.
    """
    symbolic = is_symbolic(raw)
    if name == LENGTHSCALE:
        log_rho = pt.log1mexp(-raw) if symbolic else _log1mexp(raw)
        return runs.widths / 2 * (-log_rho) ** -0.5
    if name == NUGGET:
        return 1 / (pt.expm1(raw) if symbolic else np.expm1(raw))
    return raw**-0.5 if name == SD else runs.residual * raw**-0.5


def _log1mexp(x: np.ndarray) -> np.ndarray:
    """``log(1 - exp(-x))``, to full precision at both ends."""
    return np.where(x < 1, np.log(-np.expm1(-x)), np.log1p(-np.exp(-np.maximum(x, 1))))


def _to_raw(name: str, value: np.ndarray, runs: ReducedRuns) -> np.ndarray:
    """The inverse of `from_raw`, for the hyperparameters of the GPs."""
    if name == LENGTHSCALE:
        return -_log1mexp(np.minimum(runs.widths / value / 2, 20) ** 2)
    return np.log1p(1 / value) if name == NUGGET else value**-2.0


def find_start(runs: ReducedRuns, values: Mapping[str, np.ndarray], free: Sequence[str]) -> Start:
    """Where the Gamma variables of the `free` names lie, end to end, given the runs alone.

    The search begins at `values`, and the other names stay there.
    """
    count, inputs = values[LENGTHSCALE].shape
    per_gp = [name for name in free if name != TRUNCATION]
    sizes = [inputs if name == LENGTHSCALE else 1 for name in per_gp]
    total = count * sum(sizes) + (TRUNCATION in free)
    centre = np.zeros(total)
    root = np.zeros((total, total))
    if TRUNCATION in free:
        root[-1, -1] = (1 + runs.spare / 2) ** -0.5
    if per_gp:
        tasks = []
        for j in range(count):
            of_component = {name: v[j : j + 1] if v.ndim else v for name, v in values.items()}
            tasks.append((runs.component(j), of_component, per_gp))
        # `slot[j]` is where component j's variables stand in the vector, which is ordered by name.
        slots = np.split(np.arange(count * sum(sizes)), count * np.cumsum(sizes)[:-1])
        slot = np.hstack([part.reshape(count, -1) for part in slots])
        for at, (mode, factor) in zip(slot, map_tasks(_laplace, tasks), strict=True):
            centre[at] = mode
            root[np.ix_(at, at)] = factor
    return Start(np.exp(centre), centre, root)


def _laplace(
    runs: ReducedRuns, values: Mapping[str, np.ndarray], free: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """One component's mode in the logs of its Gamma variables, and a root of their covariance."""
    sizes = [values[name].size for name in free]
    shape, rate = np.repeat([GAMMAS[name] for name in free], sizes, axis=0).T
    is_free = np.concatenate([np.full(value.size, name in free) for name, value in values.items()])

    def natural(logs: np.ndarray) -> np.ndarray:
        raws = zip(free, np.split(np.exp(logs), np.cumsum(sizes)[:-1]), strict=True)
        return join([from_raw(name, raw, runs) for name, raw in raws])

    def log_density(logs: np.ndarray) -> tuple[float, np.ndarray]:
        hyper = join(list(values.values()))
        hyper[is_free] = natural(logs)
        value, gradient, _ = runs.density(hyper)
        if not np.isfinite(value[0]):
            return -np.inf, np.zeros(len(logs))
        # Each hyperparameter depends on one variable, so one difference gives every slope.
        slope = gradient[is_free] * (natural(logs + 1e-6) - natural(logs - 1e-6)) / 2e-6
        raw = np.exp(logs)
        return value[0] + shape @ logs - rate @ raw, slope + shape - rate * raw

    start = np.log(join([_to_raw(name, values[name], runs) for name in free]))
    limits = np.tile(_LOG_RAW_LIMITS, (len(start), 1))
    every = np.ones(len(start), dtype=bool)
    scale = len(runs.points)
    mode = climb(log_density, start, every, limits, scale=scale, tolerance=0.005, patience=5).point
    steps = _STEP * np.eye(len(mode))
    hessian = np.array([log_density(mode - s)[1] - log_density(mode + s)[1] for s in steps])
    hessian /= 2 * _STEP
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return mode, np.linalg.cholesky(axes / np.maximum(np.abs(curvature), 0.25) @ axes.T)
