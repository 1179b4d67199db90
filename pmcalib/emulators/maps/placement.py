"""Field sites and theta in the coordinates of an emulator's GPs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.maps.op import WarpTheta, pack_warp


class Placement(NamedTuple):
    """Where the GPs are asked: each site's query has fixed coordinates, and then moving ones.

        query[s] = [*sites[s], *(theta(natural theta)[s] + shifts[s])]

    Attributes
    ----------
    sites : (sites, fixed coordinates)
        The controls. There are no columns if the warp mixes controls with parameters.
    shifts : (1 or sites, moving coordinates)
        The controls' share of the mixed coordinates, or else zeros. One row means that all the
        sites have the same moving coordinates.
    theta : callable
        From theta in natural units to its share of the moving coordinates. If each site has a
        theta, it returns theirs end to end, and the `shifts` are zeros.
    """

    sites: np.ndarray
    shifts: np.ndarray
    theta: Callable[[Value], Value]

    @property
    def distinct_sites(self) -> np.ndarray:
        """`sites`, or just one row if only the moving coordinates tell them apart."""
        if len(self.shifts) > 1 and not self.sites.shape[1]:
            return self.sites[:1]
        return self.sites

    def take(self, rows: np.ndarray) -> "Placement":
        """Some of its sites, if they share one theta."""
        shifts = self.shifts[rows] if len(self.shifts) > 1 else self.shifts
        return Placement(self.sites[rows], shifts, self.theta)

    def queries(self, placed_theta: Value) -> Value:
        """`(sites, coordinates)`, given the result of `theta` as an array or a tensor."""
        n_sites, n_fixed = self.sites.shape
        n_moving = self.shifts.shape[1]
        at_zero = np.hstack([self.sites, np.broadcast_to(self.shifts, (n_sites, n_moving))])
        into_moving = np.eye(n_fixed + n_moving)[n_fixed:]
        return placed_theta.reshape((-1, n_moving)) @ into_moving + at_zero


def place(domain: Domain, points: Points) -> Placement:
    """The placement of `points`. If they have units, theta is `(sites, parameters)`."""
    shared = _place_shared(domain, points.unit_x)
    if points.unit is None:
        return shared
    shifts = np.broadcast_to(shared.shifts, (points.n_sites, shared.shifts.shape[1]))

    def by_site(theta: Value) -> Value:
        placed = shared.theta(theta).ravel()
        return placed + shifts.ravel() if shifts.any() else placed

    return Placement(shared.sites, np.zeros(shifts.shape), by_site)


def _place_shared(domain: Domain, sites: np.ndarray) -> Placement:
    """For encoded `sites`. The warp acts on each input, and then mixes them by a matrix."""
    warp = domain.warp
    parameters = domain.parameters
    shifts = np.zeros((1, len(parameters)))
    if warp is None:
        return Placement(sites, shifts, parameters.encode)
    n_controls = len(warp) - len(parameters)
    x = slice(n_controls)
    t = slice(n_controls, None)
    mixing = warp.mixing[t, t]
    if warp.mixing[x, t].any() or warp.mixing[t, x].any():
        shifts = warp.bent(sites, x) @ warp.mixing[x]
        sites = sites[:, :0]
        mixing = warp.mixing[t]
    elif n_controls:
        sites = warp.bent(sites, x) @ warp.mixing[x, x]
    buffer = pack_warp(parameters, warp, mixing)
    return Placement(sites, shifts, lambda theta: WarpTheta().run(theta.ravel(), buffer)[0])
