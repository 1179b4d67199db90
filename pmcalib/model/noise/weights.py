"""The variable that holds the weights of Student-t errors, where they have to be sampled."""

from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from scipy import special

from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.start import Whitened
from pmcalib.likelihood.student.tails import Tails
from pmcalib.priors.book import Priors

LOG_WEIGHT = "noise_log_weight"


class LogWeightRV(SymbolicRandomVariable):
    """The logarithms of Gamma variates with a mean of 1.

    They are the variable itself, so that `fit_map` finds the mode of the Student-t model.
    """

    name = "LogGamma"
    extended_signature = "[rng]->[rng],(k)"
    _print_name = ("LogGamma", "\\operatorname{LogGamma}")
    shapes: np.ndarray
    start: np.ndarray


@_logprob.register(LogWeightRV)
def _log_density(
    op: LogWeightRV, values: Sequence[Tensor], *inputs: Tensor, **kwargs: object
) -> Tensor:
    [value] = values
    shapes = op.shapes
    constant = np.sum(shapes * np.log(shapes) - special.gammaln(shapes))
    return (shapes * (value - pt.exp(value))).sum(axis=-1) + constant


@_support_point.register(LogWeightRV)
def _start(op: LogWeightRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return pt.as_tensor(op.start)


class _Standardised(Whitened):
    """A shift and a scale for each value, where a matrix would take the square of their number."""

    def __init__(self, centre: np.ndarray, scale: np.ndarray) -> None:
        self.base = None
        self.centre = centre
        self.scale = scale
        self.ndim_supp = 1

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - self.centre) / self.scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.centre + self.scale * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value).sum(axis=-1) + np.log(self.scale).sum()


def declare_weights(priors: Priors, tails: Tails, start: np.ndarray, n_measurements: int) -> None:
    """Add the logarithms of the weights, with their chains starting about `start`."""
    shapes = tails.nu / 2
    rng = pytensor.shared(np.random.default_rng())
    inner = rng.type()
    next_rng, gammas = pt.random.gamma(shapes, scale=1 / shapes, rng=inner, return_next_rng=True)
    logs = pt.specify_shape(pt.log(gammas), len(shapes))
    op = LogWeightRV(inputs=[inner], outputs=[next_rng, logs])
    op.shapes = shapes
    op.start = start
    dim = "measurement" if len(shapes) == n_measurements else "weighted_measurement"
    variable = priors.model.register_rv(
        op(rng),
        LOG_WEIGHT,
        dims=(priors.dimension(dim, tails.rows.tolist()),),
        default_transform=_Standardised(start, np.sqrt(special.polygamma(1, shapes + 0.5))),
    )
    priors.record(LOG_WEIGHT, variable)
