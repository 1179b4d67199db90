"""A discrepancy in the span of chosen basis vectors."""

from typing import Any

import numpy as np
import pymc as pm

from pmcalib.data.points import Points
from pmcalib.data.table import read_table
from pmcalib.models.part import Discrepancy, Part
from pmcalib.models.priors import Priors
from pmcalib.models.problem import Problem
from pmcalib.numerics.kernels import DEFAULT_POWER, kernel_code
from pmcalib.numerics.layout import Layout, Moments, Term, Values, basis_loading
from pmcalib.ops.base import join
from pmcalib.ops.covariance import Covariance, pack_points


class BasisDiscrepancy(Discrepancy):
    """Basis vectors over the outputs, each with a weight that is a GP over the control inputs.

    Parameters
    ----------
    basis : (outputs, vectors)
        On the source's index. Only the vectors' relative sizes matter: they are scaled together,
        so that `discrepancy_sd` is the discrepancy's root mean square over the outputs.
    kernel : {"gaussian", "matern32", "matern52", "power_exponential"}
    power : float
        The exponent of the power-exponential kernel.
    """

    def __init__(
        self, basis: Any, *, kernel: str = "gaussian", power: float = DEFAULT_POWER
    ) -> None:
        table = read_table(basis, "basis")
        table.require_finite("basis")
        if not table.values.any():
            raise ValueError("`basis` is all zeros. Give vectors that span the expected error.")
        self._basis, self._code, self._power = table.values, kernel_code(kernel, power), power

    def __repr__(self) -> str:
        return f"BasisDiscrepancy({self._basis.shape[1]} vectors)"

    def _bind(self, problem: Problem) -> Part:
        index = problem.domain.index
        outputs = 1 if index is None else len(index)
        if len(self._basis) != outputs:
            raise ValueError(
                f"`basis` has shape {self._basis.shape}, but needs one row for each of the "
                f"simulator's {outputs} outputs." + " Try `.T`." * (self._basis.shape[1] == outputs)
            )
        return _BoundBasis(self, problem)


class _BoundBasis(Part):
    def __init__(self, discrepancy: BasisDiscrepancy, problem: Problem) -> None:
        basis = discrepancy._basis
        self._basis = basis / np.sqrt(np.sum(basis**2) / len(basis))
        self._discrepancy, self._problem = discrepancy, problem

    def declare(self, priors: Priors) -> None:
        controls = self._problem.points.controls
        priors.declare("discrepancy_sd", lambda: pm.HalfNormal.dist(self._problem.spread()))
        if len(controls):
            priors.declare(
                "discrepancy_lengthscale",
                lambda: pm.LogNormal.dist(np.log(0.7 * controls.encoded_width), 0.8),
                dims={"control": controls.encoded_names},
            )

    def layout(self, points: Points) -> Layout:
        read, n = points.from_outputs(self._problem.domain.index), points.n_sites
        term = Term(basis_loading(read @ self._basis, points.site, n), n, shared=True)
        sites = points.unit_x * points.controls.encoded_width
        buffer = pack_points(self._discrepancy._code, sites, self._discrepancy._power)

        def moments(values: Values) -> Moments:
            parameters = join([values["discrepancy_sd"], values.get("discrepancy_lengthscale", [])])
            return Moments(None, Covariance().run(parameters, buffer))

        return Layout(moments, terms=[term])
