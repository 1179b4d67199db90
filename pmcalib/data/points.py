"""The sites and outputs at which the parts of a model are evaluated."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.data.grids.index import Index
from pmcalib.data.grids.interpolation import interpolation
from pmcalib.data.tables.inputs import Inputs


@dataclass(frozen=True, eq=False)
class Points:
    """Distinct cells: each is one output at one site.

    Attributes
    ----------
    controls : Inputs
    x : (sites, controls)
        In natural units. Without control inputs there is one site.
    site : (cells,) int
    index : Index or None
        Each cell's output, in the source's terms. None for scalar output, where cell i is site i.
    unit : (sites, varied parameters) int, or None
        If parameters vary between experiments, the unit of each. Sites may then share their `x`.
    """

    controls: Inputs
    x: np.ndarray
    site: np.ndarray
    index: Index | None
    unit: np.ndarray | None = None

    @classmethod
    def distinct(
        cls,
        controls: Inputs,
        x: np.ndarray,
        row: np.ndarray,
        index: Index | None,
        kept: "Points | None" = None,
    ) -> tuple["Points", np.ndarray]:
        """Merge repeats among the cells `(x[row], index)`, keeping the order of appearance.

        Returns the distinct cells, and which of them each given one is. The cells may begin with
        those of `kept`, which then stay distinct however far away the others lie.
        """
        used, row = np.unique(row, return_inverse=True)
        first, group = distinct_rows(x[used], like=None if kept is None else kept.x)
        site = group[row]
        output = np.zeros(len(site)) if index is None else index.distinct()[1]
        cells, cell = distinct_rows(np.column_stack([site, output]), tolerance=0)
        index = None if index is None else index.take(cells)
        return cls(controls, x[used][first], site[cells], index), cell

    def __len__(self) -> int:
        return len(self.site)

    @property
    def n_sites(self) -> int:
        return len(self.x)

    @property
    def unit_x(self) -> np.ndarray:
        """The sites, through `Inputs.encode`."""
        return self.controls.encode(self.x)

    def from_outputs(self, source: Index | None) -> sparse.csr_array:
        """The matrix `(cells, outputs)` that reads each cell off the source's outputs."""
        if source is None or self.index is None:
            return sparse.csr_array(np.ones((len(self), 1)))
        return interpolation(source, self.index)

    def from_sites(self, source: Index | None) -> sparse.csr_array:
        """The matrix that reads each cell off the source's `(sites, outputs)`, flattened."""
        read = self.from_outputs(source).tocoo()
        where = read.row, self.site[read.row] * read.shape[1] + read.col
        return sparse.csr_array((read.data, where), (len(self), self.n_sites * read.shape[1]))
