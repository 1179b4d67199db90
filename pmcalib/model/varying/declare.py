"""Declare the spread and the units of each parameter that varies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.model.varying.linear import Evidence
from pmcalib.model.varying.population import UnitTransform, plain_population, population
from pmcalib.model.varying.varied import Varied
from pmcalib.priors.declaration import Priors


@dataclass(frozen=True, eq=False)
class UnitPlacement:
    """Where the units lie in the posterior.

    Attributes
    ----------
    evidence : sequence of Evidence
        For each varied parameter. It gives the coordinates in which its units are sampled.
    mode : dict
        Once the mode is known: each of the other free variables there,
    held : dict
        and each parameter's units, in those coordinates. A scratch model holds them still, which
        integrates them out by Laplace's method.
    """

    evidence: Sequence[Evidence]
    mode: Mapping[str, np.ndarray] = field(default_factory=dict)
    held: Mapping[str, np.ndarray] = field(default_factory=dict)


def declare_units(
    priors: Priors, varied: Sequence[Varied], placement: UnitPlacement | None
) -> None:
    """Without a `placement`, the units are plain truncated normals of PyMC's own."""
    spreads = [_declare_spread(priors, parameter) for parameter in varied]
    for k, (parameter, spread) in enumerate(zip(varied, spreads, strict=True)):
        dims = {parameter.dimension: parameter.labels}
        arguments = parameter.scale, len(parameter.labels)
        mean = priors.values["theta"][parameter.position]
        if placement is None:
            dist = plain_population(*arguments, mean, spread)
        else:
            evidence = placement.evidence[k]
            frame = evidence.frame(varied, k, priors.values)
            dist = population(*arguments, mean, spread, frame, evidence.axes)
        if placement is not None and placement.held and priors.is_scratch:
            units = _hold(parameter, dist, placement.held[parameter.key])
        else:
            units = priors.sample(parameter.key, dist, dims=dims)
        priors.record(parameter.key, units, dims=dims)

    if placement is not None and priors.is_scratch:
        for rv in priors.model.free_RVs:
            priors.model.set_initval(rv, placement.mode.get(rv.name))


def _declare_spread(priors: Priors, parameter: Varied) -> Value:
    def default() -> Tensor:
        return pm.HalfNormal.dist(np.float64(parameter.scale.width / 4))

    label = f"the spread of {parameter.name}"
    spread = priors.create(parameter.spread_key, parameter.spread, default, label=label)
    if not is_symbolic(spread) and spread <= 0:
        raise ValueError(
            f"`spread` is {spread} for {parameter.name!r}. Give a positive number, or leave "
            "`Varying` out for a parameter that all the experiments share."
        )
    return priors.record(parameter.spread_key, spread)


def _hold(parameter: Varied, dist: Tensor, coordinates: np.ndarray) -> Tensor:
    """The units at fixed `coordinates`, with their density there as a potential."""
    transform = UnitTransform(parameter.scale, dist.owner.op.axes)
    z = pt.constant(coordinates)
    units = transform.backward(z, *dist.owner.inputs)
    density = pm.logp(dist, units, warn_rvs=False) + transform.log_jac_det(z, *dist.owner.inputs)
    pm.Potential(f"{parameter.key}_density", density)
    return units
