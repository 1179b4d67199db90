"""Field sites and theta in the coordinates of an emulator's GPs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.maps.op import WARP, WarpTheta


class Placement(NamedTuple):
    """A site's query is its row of `sites`, followed by `theta(...)` plus its row of `shifts`.

    Either `sites` has no columns, if the warp mixes controls with parameters, or `shifts` no rows.
    """

    sites: np.ndarray
    shifts: np.ndarray
    theta: Callable[[Value], Value]


def place(domain: Domain, points: Points) -> Placement:
    """The sites of `points`, and the function that places a theta in natural units."""
    warp = domain.warp
    parameters = domain.parameters
    sites = points.unit_x
    shifts = np.empty((0, len(parameters)))
    if warp is None:
        return Placement(sites, shifts, parameters.encode)
    split = len(warp) - len(parameters)
    x = slice(split)
    t = slice(split, None)
    mixing = warp.mixing[t, t]
    if warp.mixing[x, t].any() or warp.mixing[t, x].any():
        sites, shifts, mixing = sites[:, :0], warp.bent(sites, x) @ warp.mixing[x], warp.mixing[t]
    elif split:
        sites = warp.bent(sites, x) @ warp.mixing[x, x]
    low = parameters.low + parameters.width * warp.low[t]
    width = parameters.width * warp.width[t]
    buffer = WARP.pack(low=low, width=width, bends=warp.bends[t], mixing=mixing)
    return Placement(sites, shifts, lambda theta: WarpTheta().run(theta, buffer)[0])
