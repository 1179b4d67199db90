"""The posterior of a nonseparable emulator's hyperparameters, as a PyMC model."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmcalib.backend.compiled.join import join
from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.compiled.python_call import PythonGradient
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import PriorsLike, Tensor
from pmcalib.emulators.nonseparable.mode import LIMITS, LOG_NORMAL, valid_range
from pmcalib.emulators.nonseparable.options import fix, labels, unit_of
from pmcalib.emulators.nonseparable.surrogate import NonseparableSurrogate
from pmcalib.inference.flat import FlatPosterior
from pmcalib.inference.laplace import whitening_starts
from pmcalib.inference.modes import laplace_root
from pmcalib.inference.start import whiten
from pmcalib.priors.declaration import Priors


def hyperparameter_model(emulator: NonseparableSurrogate, priors: PriorsLike | None) -> pm.Model:
    """The model, whitened about its mode."""
    model = _declare(emulator, priors)
    if not model.free_RVs:
        raise ValueError(
            "Every hyperparameter is fixed, so there is nothing to sample. Give one a distribution "
            "in `priors`."
        )
    with one_blas_thread():
        posterior = FlatPosterior(model, jacobian=True)
        start = min(
            _fitted_point(emulator, posterior), posterior.centre, key=lambda p: posterior(p)[0]
        )
        cost, mode = posterior.minimise(start, np.full(len(start), 0.3), rough=True)
        if not np.isfinite(cost):
            raise ValueError(
                "The hyperparameters have zero density where their `priors` are centred. Keep "
                "`interaction`, `exponent` and `power` between 0 and 1, and the others positive."
            )
        root = laplace_root(posterior, mode, np.full(len(mode), 2.0))
        starts = whitening_starts(posterior, mode, root)
    for rv in model.free_RVs:
        whiten(model, rv, starts[rv.name])
    return model


def _declare(emulator: NonseparableSurrogate, priors: PriorsLike | None) -> pm.Model:
    data = emulator.data
    fitted = emulator.correlation
    with pm.Model(model=None) as model:
        declared = Priors(model, priors, None, scratch=False)
        pieces = []
        for name, value in fitted.values.items():
            dims = labels(data, fitted, name)
            unit = unit_of(data, name)
            natural = np.reshape(value * unit, [len(ticks) for ticks in dims.values()])
            # Kronecker algebra holds only without an interaction.
            if name != "interaction" or emulator.partition is not None:
                default = (
                    natural.copy if name in fitted.fixed else partial(_prior, declared, name, unit)
                )
                natural = declared.declare(name, default, dims=dims, positive=False)
            if not is_symbolic(natural):
                fix(data, [fitted], {name: natural}, "priors")  # checks its range
                pm.Data(
                    name, natural, dims=[declared.dimension(*item) for item in dims.items()] or None
                )
            pieces.append(natural / unit)
        declared.finish()
        density = PythonGradient(_likelihood(emulator), len(fitted.vector), [(1,)])
        pm.Potential("runs", density(pt.as_tensor(join(pieces)))[0])
    return model


def _prior(declared: Priors, name: str, unit: np.ndarray | float) -> Tensor:
    if name in LOG_NORMAL:
        centre, spread = LOG_NORMAL[name]
        return pm.LogNormal.dist(centre + np.log(unit), spread)
    if name == "nugget":
        return pt.exp(declared.sample("log_nugget", pm.Uniform.dist(*np.log(LIMITS[name]))))
    return pm.Uniform.dist(*LIMITS[name])


def _likelihood(emulator: NonseparableSurrogate) -> Callable[[np.ndarray], tuple]:
    """From a `Correlation.vector` to the runs' log likelihood and its pullback."""
    fitted = emulator.correlation
    solve = emulator.data.solver(fitted, emulator.partition)
    may_be_zero, high = np.transpose([valid_range(name) for name in fitted.names])
    low = np.where(may_be_zero, 0, 1e-100)
    high = np.minimum(high, 1e100)

    def evaluate(vector: np.ndarray) -> tuple[list[float], Callable[[np.ndarray], np.ndarray]]:
        try:
            if not np.all((vector >= low) & (vector <= high)):
                raise np.linalg.LinAlgError
            with one_blas_thread():
                solver = solve(fitted.at(vector))
        except np.linalg.LinAlgError:
            return [-np.inf], lambda cotangent: np.zeros(len(vector))

        def pullback(cotangent: np.ndarray) -> np.ndarray:
            with one_blas_thread():
                return cotangent * solver.gradient()

        return [solver.log_likelihood], pullback

    return evaluate


def _fitted_point(emulator: NonseparableSurrogate, posterior: FlatPosterior) -> np.ndarray:
    """The emulator's own values in the sampler's space, moved off any limit that they are at."""
    model = posterior.model
    values = emulator.correlation.values
    natural = {name: value * unit_of(emulator.data, name) for name, value in values.items()}
    natural["log_nugget"] = np.log(np.maximum(values["nugget"], 1.01 * LIMITS["nugget"][0]))
    for name in natural.keys() & {"interaction", "exponent", "power"}:
        gap = 0.02 if name == "interaction" else 1e-9
        natural[name] = np.clip(natural[name], 0.02, 1 - gap)
    given = {rv.name: natural[rv.name].reshape(1, *rv.type.shape) for rv in model.free_RVs}
    [point] = posterior.points_of(given)
    return np.where(np.isfinite(point), point, posterior.centre)
