"""The factors of many independent GPs, packed in one array and each computed at most once."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import linalg

from pmcalib.gp.conditioning import Conditioned, condition
from pmcalib.gp.process import Process
from pmcalib.runtime.memory import require_memory
from pmcalib.runtime.parallel import map_tasks


def pack_lower(matrix: np.ndarray) -> np.ndarray:
    """The lower triangle, row after row."""
    return linalg.lapack.dtrttp(matrix.T)[0] if len(matrix) else np.empty(0)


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
        missing = [(j,) for j in which if j not in self.alpha]
        map_tasks(lambda j: self.conditioned(j).alpha, missing)

    def conditioned(self, j: int) -> Conditioned:
        """One GP, with its factor as a full matrix."""
        process, points, y = self.gps[j]
        triangle = self.packed[self.starts[j] : self.starts[j + 1]]
        if j in self.alpha:
            inverse = linalg.lapack.dtpttr(len(y), triangle)[0].T
            return Conditioned(process, points, self.alpha[j], inverse)
        gp = condition(process, points, y)
        triangle[:], self.alpha[j] = pack_lower(gp.inverse), gp.alpha
        return gp
