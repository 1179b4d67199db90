"""The variable that holds the weights of Student-t errors, where they have to be sampled."""

from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from scipy import special

from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.start import Start
from pmcalib.likelihood.student.tails import Tails
from pmcalib.priors.declaration import Priors

LOG_WEIGHT = "noise_log_weight"


class LogWeightRV(SymbolicRandomVariable):
    """The logarithms of Gamma variates with a mean of 1.

    They are the variable itself, so that `fit_map` finds the mode of the Student-t model.
    """

    name = "LogGamma"
    extended_signature = "[rng]->[rng],(k)"
    _print_name = ("LogGamma", "\\operatorname{LogGamma}")
    shapes: np.ndarray


@_logprob.register(LogWeightRV)
def _log_density(
    op: LogWeightRV, values: Sequence[Tensor], *inputs: Tensor, **kwargs: object
) -> Tensor:
    [value] = values
    shapes = op.shapes
    constant = np.sum(shapes * np.log(shapes) - special.gammaln(shapes))
    return (shapes * (value - pt.exp(value))).sum(axis=-1) + constant


@_support_point.register(LogWeightRV)
def _centre(op: LogWeightRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return pt.zeros(len(op.shapes))


def declare_weights(priors: Priors, tails: Tails, start: np.ndarray, n_measurements: int) -> None:
    """Add the logarithms of the weights, with their chains starting about `start`."""
    shapes = tails.nu / 2
    rng = pytensor.shared(np.random.default_rng())
    inner = rng.type()
    next_rng, gammas = pt.random.gamma(shapes, scale=1 / shapes, rng=inner, return_next_rng=True)
    logs = pt.specify_shape(pt.log(gammas), len(shapes))
    op = LogWeightRV(inputs=[inner], outputs=[next_rng, logs])
    op.shapes = shapes
    dim = "measurement" if len(shapes) == n_measurements else "weighted_measurement"
    # A weight's conditional posterior is a Gamma of shape (nu + 1) / 2: this is its log's sd.
    sd = np.sqrt(special.polygamma(1, shapes + 0.5))
    dims = {dim: tails.rows.tolist()}
    variable = priors.sample(LOG_WEIGHT, op(rng), dims=dims, start=Start(start, start, sd))
    priors.record(LOG_WEIGHT, variable)
