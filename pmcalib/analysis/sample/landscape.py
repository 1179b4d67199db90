"""Search a finished model for separate modes, and make a copy that samples just one."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.draws import read_draws
from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.bridge import SLIGHT, mode_shares, visits
from pmcalib.inference.editing import plain_copy
from pmcalib.inference.flat import FlatPosterior, prior_spread
from pmcalib.inference.laplace import whitening_starts
from pmcalib.inference.learned_map import MapRequest, choose_variables, learn_maps
from pmcalib.inference.modes import Mode
from pmcalib.inference.search import ModeSearch
from pmcalib.inference.target import Basin
from pmcalib.inference.variables import free_parents, thetas

# Chosen by hand: twice a builder's starts, and four times more where there are several modes.
_N_STARTS = 12
_MORE_STARTS = 48
# An optimum is the neck of a funnel if a hyperparameter is this many of its prior's sds out, unless
# it lies this far below the best, in log density. Both chosen by hand.
_FAR_OUT = 5.0
_FAR_BELOW = 10.0
# The most draws of a chain that are read. Chosen by hand: they give a mode's weight to about 1%.
_MOST_DRAWS = 500


class Landscape:
    """The posterior of the variables that a learned map could take, with the rest at their starts.

    Parameters
    ----------
    n_known : int
        How many modes the builders' own searches found.

    Attributes
    ----------
    modes : list of Mode
        The highest comes first. It is empty for a centred hierarchy whose density peaks as its
        spread vanishes, where there is no mass.
    """

    def __init__(self, model: pm.Model, free: Sequence[Tensor], n_known: int) -> None:
        self._model = model
        self._posterior = FlatPosterior(model, free=free)
        self._search = ModeSearch(self._posterior, np.random.default_rng(1), _N_STARTS)
        self.modes = self._find_modes()
        # Where there are several modes, there may well be more.
        if self.modes and max(len(self.modes), n_known) > 1:
            self._search.add_starts(_MORE_STARTS)
            self.modes = self._find_modes()

    @classmethod
    def search(cls, model: pm.Model, n_known: int) -> "Landscape | None":
        """None if an optimiser cannot move some variable or find a start, or they are too many."""
        free = choose_variables(model, free_parents(model, thetas(model)))
        try:
            return cls(model, free, n_known) if free else None
        except (ValueError, NotImplementedError):  # the sampler may have `initvals` that work
            return None

    def _find_modes(self) -> list[Mode]:
        search = self._search
        free = self._posterior.free
        parents = [p for rv in free for p in free_parents(self._model, [rv]) if p is not rv]
        highest_cost = search.optima[0].cost + _FAR_BELOW
        points = np.array([point for cost, point in search.optima if cost < highest_cost])
        sds_out = abs(points - np.median(search.draws, axis=0)) / prior_spread(search.draws)
        if np.any(sds_out[:, self._posterior.mask(parents)] > _FAR_OUT):
            return []
        return search.modes(least_share=SLIGHT / 2)

    @property
    def is_multimodal(self) -> bool:
        return len(self.modes) > 1

    def follow(self, idata: xr.DataTree) -> None:
        """Climb from where each chain ended, since one may have found another mode."""
        chains = np.split(_points(self._posterior, idata), idata["posterior"].sizes["chain"])
        self._search.climb_from([chain[-1] for chain in chains])
        self.modes = self._find_modes()

    def is_visited(self, k: int, idata: xr.DataTree) -> bool:
        """Whether these draws reach mode `k`."""
        return visits(_points(self._posterior, idata), self.modes[k].point, self.modes[k].root)

    def with_map(self, idata: xr.DataTree) -> pm.Model:
        """A copy of the model with a learned map: about the mode, or else the draws."""
        if self.modes:
            return self.about(0)
        points = _points(self._posterior, idata)
        covariance = np.cov(points.T) + np.diag((1e-6 * self._search.widest) ** 2)
        return self._mapped_copy(points.mean(axis=0), np.linalg.cholesky(covariance), None)

    def about(self, k: int) -> pm.Model:
        """A copy of the model whose chains start in mode `k`, and move well there.

        Its map is learned from the points nearest to that mode. Its density is still the whole
        posterior's, so a chain may leave.
        """
        modes = list(self.modes)
        names = list(self._posterior.slices)

        def nearest(values: Mapping[str, np.ndarray]) -> np.ndarray:
            points = np.hstack([values[name] for name in names])
            gaps = [mode.distance(points) for mode in modes]
            return np.argmin(gaps, axis=0) == k

        return self._mapped_copy(modes[k].point, modes[k].root, nearest)

    def _mapped_copy(self, point: np.ndarray, root: np.ndarray, basin: Basin | None) -> pm.Model:
        copy = plain_copy(self._model)
        starts = whitening_starts(self._posterior, point, root)
        first = [rv for rv in free_parents(copy, thetas(copy)) if rv.name in starts]
        variables = [copy[name] for name in starts]
        learn_maps(copy, [MapRequest(first, variables, starts, reorder=True, basin=basin)])
        return copy

    def weigh(self, results: Sequence[xr.DataTree]) -> np.ndarray:
        """The share of the mass in each of some samples that do not overlap, by bridging."""
        whole = FlatPosterior(self._model, free=self._model.free_RVs)
        samples = [_points(whole, idata) for idata in results]
        return mode_shares(whole.cost, samples, np.random.default_rng(0))


def _points(posterior: FlatPosterior, idata: xr.DataTree) -> np.ndarray:
    """Evenly spaced draws up to each chain's last, chain after chain: `(rows, size)`."""
    names = [rv.name for rv in posterior.model.free_RVs]
    draws = read_draws(idata, posterior.model, names)
    step = -(-draws.sizes["draw"] // _MOST_DRAWS)
    thinned = {name: draws[name].to_numpy()[:, ::-step][:, ::-1] for name in names}
    return posterior.points_of({name: np.concatenate(array) for name, array in thinned.items()})
