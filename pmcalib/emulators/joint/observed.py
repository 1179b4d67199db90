"""The simulator's runs as data: the factor of the joint density that informs the emulator.

They are an observed variable of their own, which the analyses of the field data never look at. A
`pm.Potential` would give the same density, but would make every predictive call warn.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph import Constant

from pmcalib.backend.compiled.op import as_input, is_symbolic
from pmcalib.backend.compiled.python_call import PythonCall
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.emulators.joint.op import DESIGN, RunsDensity, SiteMoments
from pmcalib.priors.definitions import Definition

NAME = "emulator_runs"


@dataclass(frozen=True, eq=False)
class ReducedRuns:
    """Standardised runs, reduced to sufficient statistics. See `emulators.joint.op` for the fields.

    Attributes
    ----------
    weights : (components, runs)
    residual : float
        The root mean square of the `spare` values outside the basis, or 0 if there are none.
    """

    codes: np.ndarray
    power: float
    points: np.ndarray
    widths: np.ndarray
    norms: np.ndarray
    spare: float
    weights: np.ndarray
    residual: float

    @cached_property
    def statistics(self) -> np.ndarray:
        """The weights, flattened, and then the residual if there is one."""
        return np.append(self.weights, [self.residual] if self.residual else [])

    @cached_property
    def _buffer(self) -> np.ndarray:
        fields = {name: getattr(self, name) for name in DESIGN.fields if name != "columns"}
        return DESIGN.pack(columns=self.points.T, **fields)

    @cached_property
    def _tensors(self) -> tuple[Tensor, Tensor]:
        # The same variables in both factors of the density let PyTensor merge their Cholesky.
        return as_input(self.statistics), as_input(self._buffer)

    def component(self, j: int) -> "ReducedRuns":
        """One component, without the density of what the basis leaves out."""
        at = slice(j, j + 1)
        return replace(
            self, codes=self.codes[at], norms=self.norms[at], weights=self.weights[at], spare=0.0
        )

    def density(self, hyper: Value, *, slopes: bool = True) -> Sequence[Value]:
        """The log density `(1,)` of the standardised runs, its gradient, and the factors."""
        flag = np.array([slopes], dtype=np.int64)
        if not is_symbolic(hyper):
            return RunsDensity().run(hyper, self.statistics, flag, self._buffer)
        return RunsDensity().run(hyper, self._tensors[0], pt.constant(flag), self._tensors[1])

    def moments(self, hyper: Value, sites: np.ndarray, theta: Value) -> Sequence[Value]:
        """The weights' means and covariances at each site followed by theta, on the unit cube."""
        factors = self.density(hyper, slopes=is_symbolic(hyper))[2]
        buffer = self._tensors[1] if is_symbolic(hyper, theta) else self._buffer
        return SiteMoments().run(theta, hyper, factors, sites, buffer)[:2]

    def draw(self, hyper: np.ndarray, normal: np.ndarray, chi_square: np.ndarray) -> np.ndarray:
        """The statistics of new runs at the same design."""
        count, n = self.weights.shape
        factors = self.density(hyper, slopes=False)[2][:, : n * n].reshape(count, n, n)
        weights = hyper[:count, None] * np.einsum("jik,jk->ji", np.tril(factors), normal)
        return np.append(
            weights, [hyper[-1] * np.sqrt(chi_square / self.spare)] if self.spare else []
        )


class RunsRV(SymbolicRandomVariable):
    """The statistics of the runs, given the hyperparameters. The density is that of the runs."""

    name = "Runs"
    extended_signature = "[rng],(h)->[rng],(n)"
    _print_name = ("Runs", "\\operatorname{Runs}")
    runs: ReducedRuns
    #: The `JointEmulator`, the posterior's name for each sampled value, and the fixed values.
    emulator: Any
    names: Mapping[str, str]
    fixed: Mapping[str, np.ndarray]
    #: How the model defined those variables when it was built.
    definitions: Mapping[str, Definition]


def runs_distribution(runs: ReducedRuns, hyper: Tensor) -> Tensor:
    """The unregistered variable."""
    rng = pytensor.shared(np.random.default_rng())
    inner_rng = rng.type()
    inner = hyper.type()
    after, normal = pt.random.normal(size=runs.weights.shape, rng=inner_rng, return_next_rng=True)
    after, square = pt.random.gamma(
        max(runs.spare, 1) / 2, scale=2.0, rng=after, return_next_rng=True
    )
    draw = PythonCall(lambda *arrays: [runs.draw(*arrays)], [runs.statistics.shape])
    op = RunsRV(inputs=[inner_rng, inner], outputs=[after, draw(inner, normal, square)])
    op.runs = runs
    return op(rng, hyper)


@_logprob.register(RunsRV)
def _log_density(
    op: RunsRV, values: Sequence[Tensor], rng: object, hyper: Tensor, **kwargs: object
) -> Tensor:
    [value] = values
    if not (isinstance(value, Constant) and np.array_equal(value.data, op.runs.statistics)):
        raise NotImplementedError(
            f"The values of {NAME!r} cannot be replaced. Build a new model from the new `Ensemble`."
        )
    return op.runs.density(hyper)[0][0]


@_support_point.register(RunsRV)
def _centre(op: RunsRV, rv: Tensor, *inputs: object) -> Tensor:
    return pt.as_tensor(op.runs.statistics)
