"""The built-in discrepancy bases, as functions of the outputs' coordinates.

Each has a mean square of 1 over the box that the simulator's grid spans, however fine that grid is.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.options import require_count
from pmcalib.data.tables.names import locate_names, tidy_names

KINDS = ("constant", "linear", "kernels")
# Kernels along each coordinate, by the number of coordinates. Chosen by hand: the vectors
# number their product.
_DEFAULT_COUNTS = {1: 8, 2: 5}
_DEFAULT_COUNT_BEYOND = 3
# The midpoints over which the kernels' mean square is taken. Chosen by hand, to resolve any width
# down to that share of the index.
_N_QUADRATURE = 2000

#: One number for all the coordinates, or one for each, in order or by name.
type ByCoordinate = float | Sequence[float | None] | np.ndarray | Mapping[str, float | None] | None


@dataclass(frozen=True, eq=False)
class BuiltIn:
    """A built-in basis, with its options as the user gave them."""

    kind: str
    n_kernels: ByCoordinate = None
    width: ByCoordinate = None
    period: ByCoordinate = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(
                f"basis={self.kind!r} is unknown. Use one of {listing(KINDS)}, or give an array."
            )
        for argument in ("n_kernels", "width", "period"):
            for value in _entries(getattr(self, argument)):
                if value is not None and argument == "n_kernels":
                    require_count(value, argument)
                elif value is not None and not (np.isreal(value) and 0 < value < np.inf):
                    raise ValueError(f"`{argument}` holds {value!r}. Give a positive number.")

    @property
    def identity(self) -> str:
        """The kind and options in words that do not depend on their types or a dict's order."""

        def spell(option: ByCoordinate) -> str:
            if isinstance(option, Mapping):
                return ",".join(sorted(f"{key}={spell(value)}" for key, value in option.items()))
            return ",".join("-" if value is None else f"{value:.6g}" for value in _entries(option))

        return " ".join([self.kind, *map(spell, (self.n_kernels, self.width, self.period))])

    def on(
        self, grid: np.ndarray, names: tuple[str, ...] | None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The function from coordinates `(points, k)` to vectors, for the simulator's `grid`."""
        rank = grid.shape[1]
        if self.kind == "constant":
            return lambda at: np.ones((len(at), 1))
        low = grid.min(axis=0)
        extent = np.ptp(grid, axis=0)
        varying = np.flatnonzero(extent > 0).tolist()
        if not varying:
            raise ValueError(
                f"basis={self.kind!r} needs outputs along a numeric `index`, and the simulator has "
                "none. Use 'constant', or give the vectors as an array."
            )
        if rank > 1 and self.period is not None and np.isscalar(self.period):
            raise ValueError(
                f"`period` is one number, but the index has {rank} coordinates. Say which is "
                "periodic, as in {'angle': 360} or [None, 360]."
            )
        counts, widths, periods = (
            _per_coordinate(getattr(self, argument), rank, names, argument)
            for argument in ("n_kernels", "width", "period")
        )
        for d in varying:
            if periods[d] is not None and periods[d] < extent[d] / 1000:
                raise ValueError(
                    f"`period` is {periods[d]:g}, but the index spans {extent[d]:g}. Give it in "
                    "the index's own units."
                )
        if self.kind == "linear":
            sloped = [d for d in varying if periods[d] is None]

            def linear(at: np.ndarray) -> np.ndarray:
                slopes = np.sqrt(3) * (2 * (at - low)[:, sloped] / extent[sloped] - 1)
                return np.column_stack([np.ones(len(at)), slopes]) / np.sqrt(1 + len(sloped))

            return linear
        usual = _DEFAULT_COUNTS.get(len(varying), _DEFAULT_COUNT_BEYOND)
        axes = {d: _bumps(extent[d], counts[d] or usual, widths[d], periods[d]) for d in varying}

        def kernels(at: np.ndarray) -> np.ndarray:
            out = np.ones((len(at), 1))
            for d, bumps in axes.items():
                factor = bumps(at[:, d] - low[d])
                out = (out[:, :, None] * factor[:, None, :]).reshape(
                    -1, out.shape[1] * factor.shape[1]
                )
            return out

        return kernels


def _bumps(
    extent: float, count: int, width: float | None, period: float | None
) -> Callable[[np.ndarray], np.ndarray]:
    """Evenly spaced Gaussians over `[0, extent]`, or wrapped around a circle."""
    if period is None:
        spacing = extent / max(count - 1, 1)
        centres = spacing * np.arange(count) if count > 1 else np.array([extent / 2])
    else:
        spacing = period / count
        centres = spacing * np.arange(count)
    sd = width or spacing
    turns: np.ndarray = np.zeros(1)
    if period is not None:
        # Wrapped copies of a bump count out to 8 sds.
        reach = min(int(8 * sd / period) + 1, 50)
        turns = period * np.arange(-reach - 1, reach + 1)

    def evaluate(at: np.ndarray) -> np.ndarray:
        gap = at[:, None] - centres
        gap = gap if period is None else gap % period
        return np.sum([np.exp(-(((gap + turn) / sd) ** 2) / 2) for turn in turns], axis=0)

    midpoints = (np.arange(_N_QUADRATURE) + 0.5) / _N_QUADRATURE * (period or extent)
    if sd < 2 * midpoints[0]:
        raise ValueError(
            f"Kernels of width {sd:g} are too narrow for an index that spans {extent:g}. Give "
            "`width` in the index's own units, or fewer `n_kernels`."
        )
    size = np.sqrt(np.sum(evaluate(midpoints) ** 2) / _N_QUADRATURE)
    return lambda at: evaluate(at) / size


def _entries(option: Any) -> list[Any]:
    """The values in a number, a sequence or a dict."""
    if isinstance(option, Mapping):
        return list(option.values())
    return list(option) if np.ndim(option) else [option]


def _per_coordinate(
    option: Any, rank: int, names: tuple[str, ...] | None, argument: str
) -> list[Any]:
    """One entry for each coordinate, from one for all, a sequence, or a dict by name."""
    entries = _entries(option)
    if isinstance(option, Mapping):
        if names is None:
            raise ValueError(
                f"`{argument}` is a dict, but the coordinates in `index` have no names. Give a "
                "list with one entry for each, or give `index` as a DataFrame."
            )
        positions = locate_names(tidy_names(option, argument), names, argument).tolist()
        return [dict(zip(positions, entries, strict=True)).get(d) for d in range(rank)]
    if not np.ndim(option):
        return entries * rank
    if len(entries) != rank:
        raise ValueError(
            f"`{argument}` has {len(entries)} entries, but the index has {rank} coordinates. Give "
            "one for each."
        )
    return entries
