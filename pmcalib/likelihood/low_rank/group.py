"""Statistics that wide blocks tie together, and what is fixed about their covariance."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.rows import split_by
from pmcalib.likelihood.entries import Entries
from pmcalib.likelihood.low_rank.columns import FixedColumns, span
from pmcalib.likelihood.low_rank.local import Local

# With fewer distinct variances than this, a Gram matrix is stored for each. Chosen by hand: more
# would save evaluations a product with the columns, and cost a matrix each.
_MOST_CLASSES = 32
# Columns with more entries than this, 1.6 MB, leave a processor's nearest caches. Chosen by hand.
_LARGE = 200_000


class Group:
    """Their covariance is ``B + F S F'``: see `Factorised`.

    Attributes
    ----------
    rows : (statistics,) int
        Their places among all the statistics.
    exact : FixedColumns
        The `n_fixed` columns of `F` that do not move. Those of each `moving` block follow them.
    blocks : list of (place, size, where)
        Where each block's covariance lies in `FlatMoments.covariances`, and where `span` put it.
    classes : list of (rows,) int, or None
        The statistics that share each variance, if there are few.
    """

    def __init__(self, rows: np.ndarray, local: Local, wide: Sequence[Entries]) -> None:
        self.rows = rows
        self.local = local
        count = len(rows)
        self.moving = [block for block in wide if block.source is not None]
        still = [block for block in wide if block.source is None]
        size = sum(block.term.size for block in wide)
        require_memory(
            40.0 * (count + size) * size,
            f"A likelihood that ties {count} values to {size} latent ones",
            "Use fewer sites or outputs, or a smaller `n_site_knots`.",
        )
        fixed, where = span([block.columns(block.value, count) for block in still], count)
        self.n_fixed = fixed.shape[1]
        ends = self.n_fixed + np.cumsum([0, *(block.term.size for block in self.moving)])
        self.size = int(ends[-1])
        where = where + ends[:-1].tolist()
        self.blocks = [
            (int(block.covariance_start(block.block[0])), block.term.size, at)
            for block, at in zip(still + self.moving, where, strict=True)
        ]
        label = local.classes()
        self.classes = None if label is None or label.max() >= _MOST_CLASSES else split_by(label)
        uniform = len(self.selections) == 1 and not self.moving
        self.exact = FixedColumns(fixed, self.selections, inverted=uniform)

    @property
    def selections(self) -> Sequence[np.ndarray | slice]:
        """`classes`, without a copy if there is just one."""
        return [slice(None)] if len(self.classes or ()) == 1 else self.classes or []

    @property
    def is_rounded(self) -> bool:
        """Whether reading the fixed columns is the main cost of an evaluation."""
        return not self.moving and self.classes is not None and self.exact.matrix.size >= _LARGE

    @cached_property
    def rounded(self) -> FixedColumns:
        """`exact`, in single precision if it `is_rounded`.

        The density is then exactly that of a basis which differs in its eighth digit.
        """
        exact = self.exact
        if not self.is_rounded:
            return exact
        matrix = exact.matrix.astype(np.float32)
        return FixedColumns(matrix, self.selections, inverted=exact.unit is not None)
