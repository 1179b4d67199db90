"""Lay the cells of several sources end to end, so that one likelihood serves them all."""

from collections.abc import Callable, Sequence

import numpy as np

from pmcalib.likelihood.layout import Layout, Values, pick_rows
from pmcalib.likelihood.noise import Errors


class Stack:
    """The measured cells of every source, and then the unmeasured ones. Sites go likewise.

    Parameters
    ----------
    noises : sequence of Errors
    sites : sequence of (cells,) int
        For each source, the site of each of its cells, the measured ones first.

    Attributes
    ----------
    noise : Errors
    site : (cells,) int
    cells : list of (cells,) int
        Where each source's cells lie in the stack.
    """

    def __init__(self, noises: Sequence[Errors], sites: Sequence[np.ndarray]) -> None:
        measured = [int(noise.cell.max()) + 1 for noise in noises]
        self.cells = _places(measured, [len(site) for site in sites])
        site_places = _places(
            [int(site[:n].max()) + 1 for site, n in zip(sites, measured, strict=True)],
            [int(site.max()) + 1 for site in sites],
        )
        self.site = np.empty(sum(map(len, sites)), dtype=int)
        for cells, places, site in zip(self.cells, site_places, sites, strict=True):
            self.site[cells] = places[site]
        starts = np.cumsum([0, *(len(noise.cell) for noise in noises)])
        self.noise = Errors(
            _end_to_end([noise.cell for noise in noises]),
            _end_to_end([noise.experiment for noise in noises]),
            _end_to_end([noise.group for noise in noises]),
            np.concatenate([noise.variance for noise in noises]),
            [(starts[i] + rows, c) for i, noise in enumerate(noises) for rows, c in noise.blocks],
            _optional(noises, "curve", -1),
            _optional(noises, "place", 0.0),
            _optional(noises, "nu", np.inf),
        )
        curve = self.noise.curve
        if curve is not None:  # the sources' curves must have different numbers
            curve += np.where(curve >= 0, starts[:-1].repeat(np.diff(starts)), 0)

    def place(self, source: int, layout: Layout, view: Callable[[Values], Values]) -> Layout:
        """One source's `layout` as a layout of the stack. `view` gives the values it reads."""
        if len(self.cells) > 1:
            layout = layout.at(pick_rows(self.cells[source], len(self.site)).T.tocsr())
        return layout.seen_through(view)


def _places(measured: Sequence[int], totals: Sequence[int]) -> list[np.ndarray]:
    """Where each source's items lie, when all the measured ones come first."""
    first = np.cumsum([0, *measured])
    rest = np.cumsum([0, *np.subtract(totals, measured)])
    return [
        np.concatenate([np.arange(*first[i : i + 2]), first[-1] + np.arange(*rest[i : i + 2])])
        for i in range(len(totals))
    ]


def _optional(noises: Sequence[Errors], name: str, default: float) -> np.ndarray | None:
    """An attribute that some sources lack, end to end."""
    pairs = [(getattr(noise, name), len(noise.cell)) for noise in noises]
    if all(array is None for array, _ in pairs):
        return None
    return np.concatenate([np.full(n, default) if array is None else array for array, n in pairs])


def _end_to_end(labels: Sequence[np.ndarray]) -> np.ndarray:
    """Each source's labels, numbered on from those of the source before."""
    starts = np.cumsum([0, *(array.max() + 1 for array in labels)])
    return np.concatenate([start + array for start, array in zip(starts, labels, strict=False)])
