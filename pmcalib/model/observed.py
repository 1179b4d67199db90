"""The distribution of the field data: one joint density that can be evaluated and drawn from.

It is a single multivariate variable, so PyMC's `compute_log_likelihood` gives one joint value per
draw, which cannot be mistaken for pointwise ones.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph import Constant

from pmcalib.backend.compiled.python_call import PythonCall
from pmcalib.backend.runtime.memory import require_memory, reuse_freed_memory
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.likelihood.draws import count_normals, draw_measurements
from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.structure import Likelihood
from pmcalib.model.calibration import Calibration
from pmcalib.model.noise.weights import LOG_WEIGHT
from pmcalib.priors.declaration import Priors
from pmcalib.priors.definitions import Definition, definitions


class FieldRV(SymbolicRandomVariable):
    """Field data `(n)`, given the means `(m)`, covariances `(c)` and variances `(v)`.

    Those are the `FlatMoments` of a Gaussian. Independent Student-t errors have a closed form too.
    """

    name = "Gaussian"
    extended_signature = "[rng],(m),(c),(v)->[rng],(n)"
    _print_name = ("Gaussian", "\\operatorname{Gaussian}")
    likelihood: Likelihood
    #: Copies of the model keep it, because they keep the Op.
    calibration: Calibration
    #: How the model defined the calibration's variables when it was built.
    definitions: dict[str, Definition]

    def theta_name(self) -> str:
        """See `inference.variables.CalibrationOp`."""
        return self.calibration.names["theta"]

    def cluster_starts(self) -> np.ndarray:
        """See `inference.variables.CalibrationOp`."""
        return self.calibration.cluster_starts


class _WeightedFieldRV(FieldRV):
    """With the sampled weights of Student-t errors, given which the density is Gaussian.

    New data take new weights, or they would have their outliers where the old ones were.
    """

    extended_signature = "[rng],(m),(c),(v),(w)->[rng],(n)"


def observe(priors: Priors, calibration: Calibration) -> Tensor:
    """Add the observed variable to the model of `priors`, which must be the active context."""
    # The order of the largest matrix that is factorised. Any density holds four such of float64.
    order = calibration.likelihood.cores.largest_group
    reuse_freed_memory(80.0 * order**2)  # a step of an S-GaSP holds nearly ten such matrices
    require_memory(
        32.0 * order**2,
        f"A likelihood that ties together {order} values",
        "Use fewer distinct sites, or fewer basis vectors.",
    )
    dist = field_distribution(calibration, priors.values)
    dims = (priors.dimension("measurement", range(len(calibration.y))),)
    return priors.model.register_rv(dist, "y", observed=calibration.y, dims=dims)


def field_distribution(calibration: Calibration, values: Values) -> Tensor:
    """The unregistered variable, for the enclosing model."""
    likelihood = calibration.likelihood
    tails = calibration.tails
    weights = [values[LOG_WEIGHT]] if LOG_WEIGHT in values else []
    tensors = [pt.as_tensor(vector) for vector in calibration.unweighted(values)] + weights
    rng = pytensor.shared(np.random.default_rng())
    inner_rng = rng.type()
    inner = [tensor.type() for tensor in tensors]
    next_rng, normal = pt.random.normal(
        size=count_normals(likelihood), rng=inner_rng, return_next_rng=True
    )
    root = likelihood.noise.root()
    variates = [normal]
    if tails is not None:
        next_rng, gamma = pt.random.gamma(
            tails.nu / 2, scale=1.0, rng=next_rng, return_next_rng=True
        )
        variates.insert(0, gamma)

    def draw(*arrays: np.ndarray) -> list[np.ndarray]:
        vectors = arrays[:3] if tails is None else tails.draw(arrays[:3], arrays[-2])
        return [draw_measurements(likelihood, root, vectors, arrays[-1])]

    y = PythonCall(draw, [likelihood.noise.cell.shape])(*inner, *variates)
    op = (_WeightedFieldRV if weights else FieldRV)(
        inputs=[inner_rng, *inner], outputs=[next_rng, y]
    )
    op.likelihood = likelihood
    op.calibration = calibration
    op.definitions = definitions(pm.modelcontext(None), calibration.names.values())
    return op(rng, *tensors)


@_logprob.register(FieldRV)
def _log_density(
    op: FieldRV, values: Sequence[Value], rng: object, *vectors: Tensor, **kwargs: object
) -> Tensor:
    [value] = values
    likelihood = op.likelihood
    if isinstance(value, Constant):
        buffer = likelihood.pack(value.data)
    else:
        # Data that can change, as under `pm.logp` or `pm.Data`, are reduced at each evaluation.
        buffer = _Pack(likelihood)(value)
    tails = op.calibration.tails
    if tails is None:
        return likelihood.log_density(vectors, buffer)
    if isinstance(op, _WeightedFieldRV):
        return likelihood.log_density(tails.weigh(vectors[:3], vectors[3]), buffer)
    return tails.log_density(vectors, value.data if isinstance(value, Constant) else value, buffer)


@_support_point.register(FieldRV)
def _centre(op: FieldRV, rv: Tensor, *inputs: object) -> Tensor:
    return pt.as_tensor(op.likelihood.offset[op.likelihood.noise.cell])


class _Pack(PythonCall):
    """`Likelihood.pack` in a graph. Its buffer holds the bytes of several arrays, as int64."""

    dtype = "int64"

    def __init__(self, likelihood: Likelihood) -> None:
        size = len(likelihood.pack(np.zeros(len(likelihood.noise.cell))))
        super().__init__(lambda y: [likelihood.pack(y)], [(size,)])
