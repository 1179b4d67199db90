"""A discrepancy in the span of chosen basis vectors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.messages import counted, listing
from pmcalib.backend.runtime.options import require_flag
from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.grids.index import Index
from pmcalib.data.points import Points
from pmcalib.data.tables.names import order_by_name, tidy_names
from pmcalib.data.tables.table import Table, read_table
from pmcalib.discrepancies.basis.built_in import BuiltIn, ByCoordinate
from pmcalib.discrepancies.basis.part import BasisGroup, BasisPart
from pmcalib.discrepancies.kernel import Kernel
from pmcalib.discrepancies.part import Discrepancy, Part, Specification
from pmcalib.discrepancies.problem import Problem
from pmcalib.gp.kernels import DEFAULT_POWER, kernel_code


@dataclass(frozen=True, eq=False)
class _GivenGroup:
    """A `BasisGroup` as the user gave it, before it meets a source's outputs."""

    name: str
    basis: Table | BuiltIn
    kernel: Kernel


@dataclass(frozen=True, eq=False)
class BasisSettings(Specification):
    """The core of `BasisDiscrepancy`."""

    groups: list[_GivenGroup]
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
        names = [group.name for group in placed]
        if len(set(names)) < len(names):
            raise ValueError(f"`basis` has the groups {listing(names)}. Give each its own name.")
        return BasisPart(placed, problem, self.orthogonal)


class BasisDiscrepancy(Discrepancy[BasisSettings]):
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
        groups: list[_GivenGroup] = []
        self._core = BasisSettings(groups, require_flag(orthogonal, "orthogonal"))
        for name, entry in given.items():
            if isinstance(entry, BasisDiscrepancy):
                if core(entry).orthogonal and not orthogonal:
                    raise ValueError(
                        "A group in `basis` has `orthogonal=True`, which applies only to the sum "
                        "of all the groups. Give it to the outer `BasisDiscrepancy`."
                    )
                groups += [replace(g, name=f"{name} {g.name}".strip()) for g in core(entry).groups]
            elif isinstance(entry, str):
                groups.append(
                    _GivenGroup(name, BuiltIn(entry, n_kernels, width, period), correlation)
                )
            else:
                argument = f"basis[{name!r}]" if name else "basis"
                groups.append(_GivenGroup(name, _read_vectors(entry, argument), correlation))
        kinds = {entry for entry in given.values() if isinstance(entry, str)}
        if "kernels" not in kinds and not (n_kernels is None and width is None):
            raise ValueError("`n_kernels` and `width` apply only to basis='kernels'.")
        if not kinds - {"constant"} and period is not None:
            raise ValueError("`period` applies only to basis='kernels' and basis='linear'.")

    def __repr__(self) -> str:
        parts = []
        for group in self._core.groups:
            if isinstance(group.basis, BuiltIn):
                basis = repr(group.basis.kind)
            else:
                basis = counted(group.basis.values.shape[1], "vector")
            parts.append(f"{group.name}: {basis}" if group.name else basis)
        if self._core.orthogonal:
            parts.append("orthogonal=True")
        return f"BasisDiscrepancy({', '.join(parts)})"


def _spell(basis: Table | BuiltIn) -> str:
    """What a fingerprint records of a basis."""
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


def _place_table(group: _GivenGroup, table: Table, index: Index | None) -> BasisGroup:
    """The user's vectors in the outputs' order, scaled to a mean square of 1 over them."""
    basis = table.values
    outputs = 1 if index is None else len(index)
    if len(basis) != outputs:
        hint = " Try `.T`." if basis.shape[1] == outputs else ""
        raise ValueError(
            f"`basis` has shape {basis.shape}, but needs one row for each of the simulator's "
            f"{outputs} outputs.{hint}"
        )
    labelled = index is not None and index.labels is not None and not index.rank
    if labelled and table.rows is not None and all(isinstance(row, str) for row in table.rows):
        assert index is not None and index.labels is not None
        basis = basis[order_by_name(tidy_names(table.rows, "basis"), [*index.labels], "basis")]
    basis = basis / np.abs(basis).max()
    basis /= np.sqrt(np.sum(basis**2) / outputs)
    return BasisGroup(group.name, group.kernel, lambda points: points.from_outputs(index) @ basis)


def _place_built_in(group: _GivenGroup, basis: BuiltIn, index: Index | None) -> list[BasisGroup]:
    """A built-in basis on the source's index: one group, or one for each output variable."""
    if index is None or (index.labels is not None and not index.rank and not index.as_numbers()):
        constant = basis.on(np.empty((1, 0)), None)
        return [
            BasisGroup(
                group.name, group.kernel, lambda points: constant(np.empty((len(points), 0)))
            )
        ]
    grid = index.numeric()

    def place(label: str | None) -> BasisGroup:
        rows = slice(None) if label is None else grid.labels == label
        evaluate = basis.on(grid.coordinates[rows], grid.names)

        def vectors(points: Points) -> np.ndarray:
            assert points.index is not None
            at = points.index.numeric()
            values = evaluate(at.coordinates)
            return values if label is None else values * np.c_[at.labels == label]

        return BasisGroup(f"{group.name} {label or ''}".strip(), group.kernel, vectors)

    # Output variables may differ in their units, so each is a group of its own.
    return [place(label) for label in ([None] if grid.labels is None else np.unique(grid.labels))]
