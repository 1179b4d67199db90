"""The factors of many independent GPs, packed in one array and each computed at most once."""

from collections.abc import Iterable, Sequence

import numpy as np
from numba.core import types
from scipy import linalg

from pmcalib.backend.compiled.blas import backward_solve, cholesky, forward_solve, invert_triangle
from pmcalib.backend.compiled.function import FLOAT, INT, MATRIX, VECTOR, compiled
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.gp.conditioning import Conditioned
from pmcalib.gp.kernels import correlation_row
from pmcalib.gp.process import Process

_WRITABLE = types.Array(FLOAT, 1, "C")


def pack_lower(matrix: np.ndarray) -> np.ndarray:
    """The lower triangle, row after row."""
    return linalg.lapack.dtrttp(matrix.T)[0] if len(matrix) else np.empty(0)


@compiled(INT, FLOAT, FLOAT, VECTOR, MATRIX, MATRIX, _WRITABLE, _WRITABLE)
def _condition(
    code: int,
    power: float,
    nugget: float,
    rates: np.ndarray,
    points: np.ndarray,
    columns: np.ndarray,
    y: np.ndarray,
    triangle: np.ndarray,
) -> bool:
    """Replace `y` by ``K^-1 y``, and pack the inverse factor. SciPy would hold the GIL for this."""
    n = len(points)
    matrix = np.empty((n, n))
    work = np.empty(n)
    for i in range(n):
        correlation_row(code, power, rates, points[i], columns, i, matrix[i], work)
        matrix[i, i] = 1 + nugget
    if np.isnan(cholesky(matrix)):
        return False
    forward_solve(matrix, y)
    backward_solve(matrix, y)
    invert_triangle(matrix)
    for i in range(n):
        row = matrix[i]
        out = triangle[i * (i + 1) // 2 :]
        for k in range(i + 1):
            out[k] = row[k]
    return True


def require_room(counts: Iterable[int]) -> None:
    """Refuse GPs on these numbers of runs if their factors cannot be held."""
    sizes = np.array([0, *counts], dtype=float) ** 2
    # Beside the triangles, a fit needs a few full matrices.
    require_memory(
        4 * sizes.sum() + 40 * sizes.max(),
        f"Factorising {len(sizes) - 1} GPs of up to {sizes.max() ** 0.5:.0f} runs",
        "Use fewer runs at each site, or `LocalGPEmulator`.",
    )


class SiteFactors:
    """GPs, each given as `(process, points, y)`.

    Attributes
    ----------
    packed : (entries,)
        The inverse Cholesky factors, through `pack_lower`. Only those `prepare`d are filled in.
    starts : (GPs + 1,)
        Where each lies in `packed`.
    alpha : dict
        ``K^-1 y`` of each GP that has been prepared.
    """

    def __init__(self, gps: Sequence[tuple[Process, np.ndarray, np.ndarray]]) -> None:
        counts = np.array([len(y) for *_, y in gps], dtype=int)
        require_room(counts)
        self.gps = gps
        self.starts = np.concatenate([[0], np.cumsum(counts * (counts + 1) // 2)])
        self.packed = np.zeros(self.starts[-1])
        self.alpha: dict[int, np.ndarray] = {}

    def prepare(self, which: Iterable[int]) -> None:
        """Factorise those of these GPs that have not been."""
        map_tasks(self._factorise, [(j,) for j in which if j not in self.alpha])

    def conditioned(self, j: int) -> Conditioned:
        """One GP, with its factor as a full matrix."""
        process, points, y = self.gps[j]
        if j not in self.alpha:
            self._factorise(j)
        inverse = linalg.lapack.dtpttr(len(y), self._triangle(j))[0].T
        return Conditioned(process, points, self.alpha[j], inverse)

    def _triangle(self, j: int) -> np.ndarray:
        return self.packed[self.starts[j] : self.starts[j + 1]]

    def _factorise(self, j: int) -> None:
        p, points, y = self.gps[j]
        arrays = (np.array(a, dtype=float, order="C") for a in (p.rates, points, points.T))
        alpha = np.array(y, dtype=float)
        if not _condition(p.code, p.power, p.nugget, *arrays, alpha, self._triangle(j)):
            raise np.linalg.LinAlgError("A site's runs have no positive definite covariance.")
        self.alpha[j] = alpha
