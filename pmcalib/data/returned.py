"""Lay out the named variables that a simulator returns as one row of outputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import counted, listing
from pmcalib.backend.runtime.types import IndexLike
from pmcalib.data.grids.index import Index, read_index, require_distinct
from pmcalib.data.grids.variables import join_indexes
from pmcalib.data.tables.names import names_any, order_by_name, pick, tidy_names
from pmcalib.data.tables.table import transposed_hint

_CALL = "fn(x, theta)"


@dataclass(frozen=True, eq=False)
class Returned:
    """Where a simulator's variables go.

    Attributes
    ----------
    sizes : dict
        From each variable to how many values it has at one site.
    index : Index
    order : (outputs,) int
        Where each output stands when the variables are laid end to end.
    """

    sizes: Mapping[str, int]
    index: Index
    order: np.ndarray

    @classmethod
    def place(
        cls, sizes: Mapping[str, int], index: Index | None, grids: Mapping[str, Index] | None
    ) -> "Returned":
        """`index` and `grids` are the readings of the user's `index`, from `read_grids`."""
        names = list(sizes)
        scalars = set(sizes.values()) == {1}
        if grids and (index is None or names_any(grids, names)):
            by_variable = pick(grids, names, "index")
        elif scalars and (index is None or index.plain_labels):
            index = index or Index.from_labels(names)
            return cls(sizes, index, order_by_name(names, index.plain_labels, _CALL))
        else:
            by_variable = [index or Index.from_count(size) for size in sizes.values()]
        for name, grid in zip(names, by_variable, strict=True):
            if len(grid) != sizes[name]:
                raise ValueError(
                    f"The simulator's `fn` returned {counted(sizes[name], 'value')} of {name!r} "
                    f"for each row of `x`, but its `index` has {len(grid)}. For variables on "
                    "different grids, give `index` as a dict by variable."
                )
        return cls(sizes, *join_indexes(names, by_variable))

    def join(self, parts: Mapping[str, np.ndarray]) -> np.ndarray:
        """Each variable `(sites, its outputs, ...)`, together as `(sites, outputs, ...)`."""
        return np.concatenate([parts[name] for name in self.sizes], axis=1)[:, self.order]


def read_grids(index: IndexLike | None) -> tuple[Index | None, dict[str, Index] | None]:
    """A `Simulator`'s `index` as one grid, and as a grid for each variable.

    A dict of equal columns may be either, until the names that the function returns tell which.
    """
    if index is None:
        return None, None
    grids = None
    if isinstance(index, Mapping):
        names = tidy_names(index, "index")
        grids = dict(zip(names, map(read_index, index.values()), strict=True))
        kinds = {(len(grid), grid.rank) for grid in grids.values()}
        if len(kinds) > 1 or any(rank != 1 for _, rank in kinds):
            for grid in grids.values():
                require_distinct(grid)
            return None, grids
    whole = read_index(index)
    require_distinct(whole)
    return whole, grids


def named_parts(result: Any, n: int) -> dict[str, Any] | None:
    """The variables in what a function returned for `n` sites, or None for a plain array.

    At a single site, a table with a row for each entry of the grid has them as its columns.
    """
    table = isinstance(result, pd.DataFrame) and n == 1 < min(result.shape)
    if table and all(isinstance(name, str) for name in result):
        result = dict(result.items())
    if not isinstance(result, Mapping):
        return None
    if not result:
        raise ValueError("The simulator's `fn` returned an empty dict. Return at least one output.")
    return dict(zip(tidy_names(result, _CALL), result.values(), strict=True))


def by_site(name: str, values: np.ndarray, n: int) -> np.ndarray:
    """One variable as `(n, outputs)`."""
    if values.ndim > 2 or (values.shape[:1] != (n,) and (n > 1 or values.ndim > 1)):
        raise ValueError(
            f"The simulator's `fn` returned shape {values.shape} for {name!r}. Each variable must "
            f"be ({n},) or ({n}, outputs): one row for each row of `x`, which is 2-D."
            + transposed_hint(values.shape[1:] == (n,))
        )
    return values.reshape(n, -1)


def require_same_outputs(returned: Returned, index: Index | None, where: str) -> None:
    """Refuse variables other than those of `index`, which came from an earlier call."""
    if index is None:
        if len(returned.index) > 1:
            raise ValueError(
                f"The simulator's `fn` returned the variables {listing(returned.sizes)}, but the "
                "field's `y` is 1-D. Give it as a dict or a table, under those names."
            )
    elif returned.index is not index and not np.array_equal(returned.index.labels, index.labels):  # type: ignore[arg-type]
        raise ValueError(
            f"The simulator's `fn` returned variables of sizes {dict(returned.sizes)} at {where}, "
            "which is not what it returned before. It must return the same outputs every time."
        )
