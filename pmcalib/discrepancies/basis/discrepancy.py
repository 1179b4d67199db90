"""A discrepancy in the span of chosen basis vectors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import counted, listing
from pmcalib.backend.runtime.options import require_flag
from pmcalib.backend.runtime.types import TableLike, Value
from pmcalib.data.grids.index import Index
from pmcalib.data.points import Points
from pmcalib.data.tables.names import order_by_name, tidy_names
from pmcalib.data.tables.table import Table, read_table
from pmcalib.discrepancies.basis.built_in import BuiltIn, ByCoordinate
from pmcalib.discrepancies.basis.size_prior import size_prior
from pmcalib.discrepancies.grid_process import GridProcess
from pmcalib.discrepancies.kernel import Kernel
from pmcalib.discrepancies.part import Discrepancy, Part, Specification
from pmcalib.discrepancies.problem import Problem
from pmcalib.gp.covariance_op import Covariance, pack_points
from pmcalib.gp.kernels import DEFAULT_POWER, kernel_code
from pmcalib.likelihood.layout import Extension, Layout, Moments, Term, Values, basis_loading
from pmcalib.priors.book import Priors


@dataclass(frozen=True, eq=False)
class _Group:
    """Vectors whose weights share an sd and lengthscales."""

    name: str
    basis: Table | BuiltIn
    kernel: Kernel


@dataclass(frozen=True, eq=False)
class _Groups(Specification):
    groups: list[_Group]
    orthogonal: bool

    @property
    def identity(self) -> str:
        words = [
            f"{group.name} {group.kernel.code} {group.kernel.power:g} {_spell(group.basis)}"
            for group in self.groups
        ]
        if self.orthogonal:
            words.append("orthogonal")
        return "; ".join(words)

    def bind(self, problem: Problem) -> Part:
        placed = []
        for group in self.groups:
            if isinstance(group.basis, BuiltIn):
                placed += _place_built_in(group, group.basis, problem.domain.index)
            else:
                placed.append(_place_table(group, group.basis, problem.domain.index))
        names = [group.name for group, _ in placed]
        if len(set(names)) < len(names):
            raise ValueError(f"`basis` has the groups {listing(names)}. Give each its own name.")
        return BasisPart(placed, problem, self.orthogonal)


class BasisDiscrepancy(Discrepancy[_Groups]):
    """Basis vectors over the outputs, each with a weight that is a GP over the control inputs.

    Parameters
    ----------
    basis : (outputs, vectors), {"constant", "linear", "kernels"}, or a dict of groups
        An array is on the source's index. Only its vectors' relative sizes matter: they are scaled
        together, so that `discrepancy_sd` is the discrepancy's root mean square over the outputs.
        "linear" is a constant and a slope along each coordinate of the index, and "kernels" is a
        grid of Gaussian bumps. A dict maps the name of each group to one of these, or to a
        `BasisDiscrepancy`; each group has its own sd and lengthscales.
    n_kernels : int, optional
        Bumps along each coordinate. The default is 8 for a curve and 5 for an image.
    width : float, optional
        The bumps' sd, in the index's units. The default is their spacing.
    period : float, optional
        Bumps wrap around a coordinate that has one, and "linear" has no slope along it. For an
        index with several coordinates, these three take a list or a dict by name.
    kernel : {"gaussian", "matern32", "matern52", "power_exponential"}
        The weights' correlation over the control inputs.
    power : float
        The exponent of the power-exponential kernel.
    orthogonal : bool
        Take out of the discrepancy whatever a small change of theta or of the trend could do. Theta
        is then the least-squares fit to reality over the region that was measured. It applies to
        the sum of all the groups.

    Examples
    --------
    >>> BasisDiscrepancy("kernels", n_kernels={"time": 3, "angle": 8}, period={"angle": 360})
    BasisDiscrepancy('kernels')
    >>> BasisDiscrepancy({"drift": "linear", "ringing": np.sin(np.arange(50.0))})
    BasisDiscrepancy(drift: 'linear', ringing: 1 vector)
    """

    def __init__(
        self,
        basis: "str | TableLike | BasisDiscrepancy",
        *,
        n_kernels: ByCoordinate = None,
        width: ByCoordinate = None,
        period: ByCoordinate = None,
        kernel: str = "gaussian",
        power: float = DEFAULT_POWER,
        orthogonal: bool = False,
    ) -> None:
        given = {"": basis}
        if isinstance(basis, Mapping):
            given = dict(zip(tidy_names(basis, "basis"), basis.values(), strict=True))
        if not given:
            raise ValueError("`basis` is an empty dict. Give at least one group.")
        correlation = Kernel(kernel_code(kernel, power), power)
        groups: list[_Group] = []
        self._core = _Groups(groups, require_flag(orthogonal, "orthogonal"))
        for name, entry in given.items():
            if isinstance(entry, BasisDiscrepancy):
                if core(entry).orthogonal and not orthogonal:
                    raise ValueError(
                        "A group in `basis` has `orthogonal=True`, which applies only to the sum "
                        "of all the groups. Give it to the outer `BasisDiscrepancy`."
                    )
                groups += [replace(g, name=f"{name} {g.name}".strip()) for g in core(entry).groups]
            elif isinstance(entry, str):
                groups.append(_Group(name, BuiltIn(entry, n_kernels, width, period), correlation))
            else:
                argument = f"basis[{name!r}]" if name else "basis"
                groups.append(_Group(name, _read_vectors(entry, argument), correlation))
        kinds = {entry for entry in given.values() if isinstance(entry, str)}
        if "kernels" not in kinds and not (n_kernels is None and width is None):
            raise ValueError("`n_kernels` and `width` apply only to basis='kernels'.")
        if not kinds - {"constant"} and period is not None:
            raise ValueError("`period` applies only to basis='kernels' and basis='linear'.")

    def __repr__(self) -> str:
        parts = [
            f"{g.name}: " * bool(g.name)
            + (
                repr(g.basis.kind)
                if isinstance(g.basis, BuiltIn)
                else counted(g.basis.values.shape[1], "vector")
            )
            for g in self._core.groups
        ]
        parts += ["orthogonal=True"] * self._core.orthogonal
        return f"BasisDiscrepancy({', '.join(parts)})"


def _spell(basis: Table | BuiltIn) -> str:
    if isinstance(basis, BuiltIn):
        return basis.identity
    # A few digits of a projection ignore rounding, and the vectors' signs, order and common scale.
    vectors = basis.values / np.abs(basis.values).max()
    probe = np.sin(np.arange(1, len(vectors) + 1) ** 1.5)
    return f"{vectors.shape} {np.sum((probe @ vectors) ** 2) / np.sum(vectors**2):.4e}"


def _read_vectors(basis: TableLike, argument: str) -> Table:
    table = read_table(basis, argument)
    table.require_finite(argument)
    if not table.values.any():
        raise ValueError(f"`{argument}` is all zeros. Give vectors that span the expected error.")
    return table


#: A group, and the function from points to its vectors `(cells, vectors)`.
type _Placed = tuple[_Group, Callable[[Points], np.ndarray]]


def _place_table(group: _Group, table: Table, index: Index | None) -> _Placed:
    basis = table.values
    outputs = 1 if index is None else len(index)
    if len(basis) != outputs:
        raise ValueError(
            f"`basis` has shape {basis.shape}, but needs one row for each of the simulator's "
            f"{outputs} outputs." + " Try `.T`." * (basis.shape[1] == outputs)
        )
    labelled = index is not None and index.labels is not None and not index.rank
    if labelled and table.rows is not None and all(isinstance(row, str) for row in table.rows):
        assert index is not None and index.labels is not None
        basis = basis[order_by_name(tidy_names(table.rows, "basis"), [*index.labels], "basis")]
    basis = basis / np.abs(basis).max()
    basis /= np.sqrt(np.sum(basis**2) / outputs)
    return group, lambda points: points.from_outputs(index) @ basis


def _place_built_in(group: _Group, basis: BuiltIn, index: Index | None) -> list[_Placed]:
    if index is None or (index.labels is not None and not index.rank and not index.as_numbers()):
        constant = basis.on(np.empty((1, 0)), None)
        return [(group, lambda points: constant(np.empty((len(points), 0))))]
    grid = index.as_numbers() or index

    def place(label: str | None) -> _Placed:
        rows = slice(None) if label is None else grid.labels == label
        evaluate = basis.on(grid.coordinates[rows], grid.names)

        def vectors(points: Points) -> np.ndarray:
            assert points.index is not None
            at = points.index.as_numbers() or points.index
            values = evaluate(at.coordinates)
            return values if label is None else values * np.c_[at.labels == label]

        return replace(group, name=f"{group.name} {label or ''}".strip()), vectors

    # Output variables may differ in their units, so each is a group of its own.
    return [place(label) for label in ([None] if grid.labels is None else np.unique(grid.labels))]


@dataclass(frozen=True, eq=False)
class BasisPart(Part):
    """``sum_j basis_j(output) * weight_j(site)``, where each weight is an independent GP.

    Attributes
    ----------
    is_exact : bool
        Whether a prediction must draw all its sites jointly. The likelihood is always exact.
    """

    placed: list[_Placed]
    problem: Problem
    orthogonal: bool = False
    is_exact: bool = False

    @property
    def _dims(self) -> dict[str, list[str]]:
        names = [group.name for group, _ in self.placed]
        return {"group": names} if len(names) > 1 else {}

    def exact(self) -> Part:
        return replace(self, is_exact=True)

    def declare(self, priors: Priors) -> None:
        controls = self.problem.points.controls
        misfits = np.array([self._misfit(vectors) for _, vectors in self.placed])
        priors.declare(
            "discrepancy_sd",
            lambda: size_prior(misfits if self._dims else misfits[0]),
            dims=self._dims,
        )
        if len(controls):
            priors.declare(
                "discrepancy_lengthscale",
                lambda: pm.LogNormal.dist(np.log(2 * controls.encoded_width), 1.2),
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
            32.0 * len(self.placed) * n**2,
            f"A `BasisDiscrepancy` at {n} distinct sites",
            "Use fewer sites, or `GaSP`, which interpolates between knots.",
        )
        bases = [vectors(points) for _, vectors in self.placed]
        new = np.c_[points.site >= n]
        site = np.minimum(points.site, n - 1)
        terms = [Term(basis_loading(basis * ~new, site, n), n, shared=True) for basis in bases]
        buffers = [
            pack_points(group.kernel.code, sites[:n], group.kernel.power)
            for group, _ in self.placed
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
            GridProcess.of_sites(group.kernel, sites, n, self.is_exact) for group, _ in self.placed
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
        names += ["discrepancy_lengthscale"] * bool(len(self.problem.points.controls))
        return join([values[name][group] if self._dims else values[name] for name in names])
