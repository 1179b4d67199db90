"""A basis discrepancy bound to one problem: its priors and its layout."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.types import Value
from pmcalib.data.points import Points
from pmcalib.discrepancies.basis.size_prior import size_prior
from pmcalib.discrepancies.grid_process import GridProcess
from pmcalib.discrepancies.kernel import Kernel
from pmcalib.discrepancies.part import Part
from pmcalib.discrepancies.problem import Problem
from pmcalib.gp.covariance_op import Covariance, pack_points
from pmcalib.likelihood.layout import Extension, Layout, Moments, Term, Values, basis_loading
from pmcalib.priors.declaration import Priors

# The lengthscales' log-normal prior has this median, in units of each control's range, and this sd
# in the logarithm. Chosen by hand: it favours a smooth weight, yet allows a fifth of the range.
_MEDIAN = 2.0
_LOG_SD = 1.2


class BasisGroup(NamedTuple):
    """Vectors whose weights share an sd and lengthscales."""

    name: str
    kernel: Kernel
    #: From points to the vectors there, `(cells, vectors)`.
    vectors: Callable[[Points], np.ndarray]


@dataclass(frozen=True, eq=False)
class BasisPart(Part):
    """``sum_j basis_j(output) * weight_j(site)``, where each weight is an independent GP.

    Attributes
    ----------
    groups : sequence of BasisGroup
    is_exact : bool
        Whether a prediction must draw all its sites jointly. The likelihood is always exact.
    """

    groups: Sequence[BasisGroup]
    problem: Problem
    orthogonal: bool = False
    is_exact: bool = False

    @property
    def _dims(self) -> dict[str, list[str]]:
        names = [group.name for group in self.groups]
        return {"group": names} if len(names) > 1 else {}

    def exact(self) -> Part:
        return replace(self, is_exact=True)

    def declare(self, priors: Priors) -> None:
        controls = self.problem.points.controls
        misfits = np.array([self._misfit(group.vectors) for group in self.groups])
        priors.declare(
            "discrepancy_sd",
            lambda: size_prior(misfits if self._dims else misfits[0]),
            dims=self._dims,
        )
        if len(controls):
            priors.declare(
                "discrepancy_lengthscale",
                lambda: pm.LogNormal.dist(np.log(_MEDIAN * controls.encoded_width), _LOG_SD),
                dims=self._dims | {"control": controls.encoded_names},
            )

    def _misfit(self, vectors: Callable[[Points], np.ndarray]) -> float:
        """The misfit before calibration, over the output variables that these vectors reach."""
        problem = self.problem
        index = problem.points.index
        if index is None or index.labels is None or index.as_numbers():
            return problem.spread()
        reached = index.labels[vectors(problem.points).any(axis=1)]
        rows = np.isin(index.labels, reached)[problem.noise.cell]
        return problem.spread(rows=rows) if rows.any() else problem.spread()

    def layout(self, points: Points) -> Layout:
        sites = points.unit_x * points.controls.encoded_width
        n = self.problem.points.n_sites
        require_memory(
            32.0 * len(self.groups) * n**2,
            f"A `BasisDiscrepancy` at {n} distinct sites",
            "Use fewer sites, or `GaSP`, which interpolates between knots.",
        )
        bases = [group.vectors(points) for group in self.groups]
        # The terms load on the measured sites, and a prediction's extension on the new ones.
        new = np.c_[points.site >= n]
        site = np.minimum(points.site, n - 1)
        terms = [Term(basis_loading(basis * ~new, site, n), n, shared=True) for basis in bases]
        buffers = [
            pack_points(group.kernel.code, sites[:n], group.kernel.power) for group in self.groups
        ]

        def moments(values: Values) -> Moments:
            covariances: list[Value] = []
            for g, buffer in enumerate(buffers):
                covariances += Covariance().run(self._parameters(values, g), buffer)
            return Moments(None, covariances)

        if n == len(sites):
            return Layout(moments, terms=terms)
        ends = np.cumsum([term.n_latent for term in terms])[:-1]
        processes = [
            GridProcess.of_sites(group.kernel, sites, n, self.is_exact) for group in self.groups
        ]

        def draw(each: Sequence[Values], known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            weights = []
            for g, known_weights in enumerate(np.split(known, ends, axis=1)):
                parameters = np.array([self._parameters(values, g) for values in each])
                sds, lengthscales = np.hsplit(parameters, [1])
                weights.append(processes[g].draw(sds, lengthscales, known_weights, rng))
            return np.concatenate(weights, axis=1).reshape(len(each), -1)

        to_cells = basis_loading(np.hstack(bases) * new, points.site, len(sites))
        return Layout(moments, terms=terms, extension=Extension(draw, to_cells, len(terms)))

    def _parameters(self, values: Values, group: int) -> Value:
        """A group's sd and lengthscales."""
        names = ["discrepancy_sd"]
        if len(self.problem.points.controls):
            names.append("discrepancy_lengthscale")
        return join([values[name][group] if self._dims else values[name] for name in names])
