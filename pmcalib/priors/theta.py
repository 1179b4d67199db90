"""Declare the calibration parameters."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.data.domain import Domain
from pmcalib.data.grids.index import safe_name
from pmcalib.data.tables.inputs import Inputs
from pmcalib.priors.declaration import Dims, Priors

# A prior may reach this share of the range beyond the design, and put this much mass farther
# out. Both are chosen by hand, so that the edge of a space-filling design draws no warning.
_MARGIN = 0.02
_MASS_OUTSIDE = 0.01


def declare_theta(priors: Priors, domain: Domain, *, beta: float = 1.0) -> None:
    """Declare `theta`. By default each parameter is Beta(`beta`, `beta`) over its bounds.

    For a parameter on a log scale, that is the prior of its logarithm.
    """
    p = domain.parameters
    priors.reserve(["theta", *p.names])
    by_name = [priors.given(name) for name in p.names]
    # A parameter may itself be called theta.
    whole = None if "theta" in p.names else priors.given("theta")
    if whole is not None and any(prior is not None for prior in by_name):
        raise ValueError(
            "`priors` sets 'theta' and also one of its parameters. Give either the whole vector, "
            "or each parameter by name."
        )
    dims = {"parameter": p.names}
    free = np.array([prior is None for prior in by_name]) & (p.high > p.low)

    default = partial(_default_prior, priors, p, beta)
    if whole is not None or free.all():
        theta = priors.create(
            "theta", whole, lambda: default("theta", np.arange(len(p)), dims), dims=dims
        )
        pieces = None
    else:
        pieces = list(p.low)
        if free.any():
            rest = {"default_parameter": [n for n, f in zip(p.names, free, strict=True) if f]}
            name = "theta_default"
            block = priors.create(
                name, None, lambda: default(name, np.flatnonzero(free), rest), dims=rest
            )
            for k, i in enumerate(np.flatnonzero(free).tolist()):
                pieces[i] = block[k]
        for i, prior in enumerate(by_name):
            if prior is not None:
                key = f"theta[{safe_name(p.names[i])}]"
                pieces[i] = priors.create(
                    key, prior, partial(default, key, i, None), label=p.names[i]
                )
        symbolic = any(isinstance(piece, Variable) for piece in pieces)
        theta = pt.stack(pieces) if symbolic else np.array(pieces, dtype=float)

    # Kept apart, so that a posterior from other fixed values can be told from this model's.
    constant = [theta] if pieces is None else pieces
    numbers = np.ravel(np.array([0.0 if isinstance(v, Variable) else v for v in constant]))
    if numbers.any():
        priors.record("fixed_theta", numbers)
    if not priors.is_scratch:
        given = ~free if whole is None else np.ones(len(p), dtype=bool)
        _warn_outside(theta, given, domain)
    if isinstance(theta, Variable):
        priors.record("theta", theta, dims=dims)
    else:
        # Fixed, but users still look for it in the posterior.
        priors.record("theta", pt.as_tensor(theta), dims=dims)


def _default_prior(
    priors: Priors, parameters: Inputs, beta: float, name: str, at: int | np.ndarray, dims: Dims
) -> Tensor:
    """For the parameters `at`, in terms of a free variable ``u ~ Beta(beta, beta)``.

    Each is ``low + (high - low) u``, or on a log scale ``low (high / low)^u``.
    """
    low = parameters.low[at]
    width = parameters.width[at]
    logged = parameters.is_logged[at]
    if beta == 1 and not logged.any():
        return pm.Uniform.dist(low, low + width)
    # One vector for both scales, so that they can be whitened together.
    if beta == 1:
        dist = pm.Uniform.dist(np.zeros_like(low), np.ones_like(low))
    else:
        dist = pm.Beta.dist(beta, beta, shape=np.shape(low))
    unit = priors.sample(f"{name}_unit", dist, dims=dims)
    if not logged.any():
        return low + width * unit
    log_ratio = np.log1p(logged * width / np.where(logged, low, 1))
    values = low * pt.exp(log_ratio * unit) + ~logged * width * unit
    # Rounding must not carry a value past its bound, where a simulator may fail.
    return pt.minimum(values, np.where(width > 0, parameters.high[at], np.inf))


def _warn_outside(theta: Value, given: np.ndarray, domain: Domain) -> None:
    """`given` marks the parameters whose prior is the user's."""
    p = domain.parameters
    covered = domain.covered
    low, high = covered.widened(_MARGIN)
    beyond = ~given & ((p.low < low) | (p.high > high))
    if given.any():
        draws = np.array(list(_draws(theta)))
        beyond |= given & (np.mean(~((draws >= low) & (draws <= high)), axis=0) > _MASS_OUTSIDE)
    if beyond.any():
        ranges = [
            f"{p.names[i]} in [{covered.low[i]:.6g}, {covered.high[i]:.6g}]"
            for i in np.flatnonzero(beyond)
        ]
        warn(
            f"The prior reaches outside the design, which covers {listing(ranges)}. The simulator "
            "is unknown there: keep `bounds` and fixed values inside it, and truncate a prior with "
            "`pm.Truncated.dist`."
        )


def _draws(theta: Value) -> Iterator[np.ndarray]:
    if not isinstance(theta, Variable):
        yield theta
        return
    try:
        yield from pm.draw(theta, draws=500, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:  # an improper prior reaches everywhere
        yield np.array(np.nan)
