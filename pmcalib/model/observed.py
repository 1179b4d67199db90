"""The distribution of the field data: one joint Gaussian that can be evaluated and drawn from.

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

from pmcalib.compiled.python_call import PythonCall
from pmcalib.likelihood.density import EVERYTHING
from pmcalib.likelihood.draws import count_normals, draw_measurements
from pmcalib.likelihood.op import GaussianDensity
from pmcalib.likelihood.structure import Likelihood
from pmcalib.model.calibration import Calibration
from pmcalib.priors.definitions import Definition, definitions
from pmcalib.runtime.types import Tensor, Value


class FieldRV(SymbolicRandomVariable):
    """Field data, given the likelihood's three vectors."""

    name = "Gaussian"
    extended_signature = "[rng],(m),(c),(v)->[rng],(n)"
    _print_name = ("Gaussian", "\\operatorname{Gaussian}")
    likelihood: Likelihood
    #: Copies of the model keep it, because they keep the Op.
    calibration: Calibration
    #: How the model defined the calibration's variables when it was built.
    definitions: dict[str, Definition]


def field_distribution(
    likelihood: Likelihood, vectors: Sequence[Value], calibration: Calibration
) -> Tensor:
    """The unregistered variable, for the enclosing model."""
    tensors = [pt.as_tensor(vector) for vector in vectors]
    rng = pytensor.shared(np.random.default_rng())
    inner_rng, inner = rng.type(), [tensor.type() for tensor in tensors]
    next_rng, normal = pt.random.normal(
        size=count_normals(likelihood), rng=inner_rng, return_next_rng=True
    )
    root = likelihood.noise.root()

    def draw(*arrays: np.ndarray) -> list[np.ndarray]:
        return [draw_measurements(likelihood, root, arrays[:3], arrays[3])]

    y = PythonCall(draw, [likelihood.noise.cell.shape])(*inner, normal)
    op = FieldRV(inputs=[inner_rng, *inner], outputs=[next_rng, y])
    op.likelihood, op.calibration = likelihood, calibration
    op.definitions = definitions(pm.modelcontext(None), calibration.names.values())
    return op(rng, *tensors)


@_logprob.register(FieldRV)
def _log_density(
    op: FieldRV, values: Sequence[Value], rng: object, *vectors: Tensor, **kwargs: object
) -> Tensor:
    [value], likelihood = values, op.likelihood
    if isinstance(value, Constant):
        buffer = likelihood.pack(value.data)
    else:
        # Data that can change, as under `pm.logp` or `pm.Data`, are reduced at each evaluation.
        buffer = _Pack(likelihood)(value)
    return GaussianDensity().run(*vectors, buffer, EVERYTHING)[0][0]


@_support_point.register(FieldRV)
def _centre(op: FieldRV, rv: Tensor, *inputs: object) -> Tensor:
    return pt.as_tensor(op.likelihood.offset[op.likelihood.noise.cell])


class _Pack(PythonCall):
    dtype = "int64"

    def __init__(self, likelihood: Likelihood) -> None:
        size = len(likelihood.pack(np.zeros(len(likelihood.noise.cell))))
        super().__init__(lambda y: [likelihood.pack(y)], [(size,)])
