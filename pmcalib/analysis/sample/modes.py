"""Search a finished model for separate modes, and make a copy that samples just one."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.draws import read_draws
from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.bridge import SLIGHT, mode_shares, visits
from pmcalib.inference.guide import choose_variables, guide_variables
from pmcalib.inference.guided import detached_copy, unguided
from pmcalib.inference.locate import prior_spread
from pmcalib.inference.modes import Optimum, find_optima, separate_modes
from pmcalib.inference.objective import Objective
from pmcalib.inference.pilot import whitening_starts
from pmcalib.inference.target import Region, free_parents

_N_STARTS = 12
# An optimum is the neck of a funnel if a hyperparameter is this many of its prior's sds out,
_FAR_OUT = 5.0
# and that matters unless it lies this far below the best, in log density.
_LOWEST = 10.0


class Landscape:
    """The posterior of the variables that a flow could take, with any others at their starts.

    Attributes
    ----------
    modes : list
        The place of each, and a root of the covariance there. The highest comes first. It is empty
        for a centred hierarchy whose density peaks as its spread vanishes, where there is no mass.
    """

    def __init__(self, model: pm.Model, free: Sequence[Tensor], expected: int) -> None:
        self._model = model
        self._objective = Objective(model, jacobian=True, free=free)
        rng = np.random.default_rng(1)
        self._optima = list[Optimum]()
        parents = {p.name for rv in free for p in free_parents(model, [rv]) if p is not rv}
        self._is_parent = np.concatenate(
            [np.full(at.stop - at.start, n in parents) for n, at in self._objective.slices.items()]
        )
        for count in (_N_STARTS, 4 * _N_STARTS):
            draws = self._objective.prior_draws(rng, 4 * count)
            self._middle = np.median(draws, axis=0)
            self._spread = prior_spread(draws)
            self._widest = 1.2 * self._spread
            self._add(find_optima(self._objective, draws, count, rough=True))
            # Where there are several modes, there may well be more.
            if not self.modes or len(self.modes) == 1 == expected:
                break

    @classmethod
    def search(cls, model: pm.Model, expected: int) -> "Landscape | None":
        """None if an optimiser cannot move some variable or find a start, or they are too many."""
        free = choose_variables(model, _behind_theta(model))
        try:
            return cls(model, free, expected) if free else None
        except (ValueError, NotImplementedError):  # the sampler may have `initvals` that work
            return None

    def _add(self, optima: Sequence[Optimum]) -> None:
        self._optima = sorted([*self._optima, *optima], key=lambda pair: pair[0])
        high = np.array([at for cost, at in self._optima if cost < self._optima[0][0] + _LOWEST])
        if np.any((abs(high - self._middle) > _FAR_OUT * self._spread) & self._is_parent):
            self.modes = list[tuple[np.ndarray, np.ndarray]]()
            return
        found = separate_modes(self._objective, self._optima, self._widest, share=SLIGHT / 2)
        self.modes = [(place, root) for (_, place), root in found]

    def follow(self, idata: xr.DataTree) -> None:
        """Climb from where each chain ended, since one may have found a mode of its own."""
        ends = _unconstrained(self._objective, idata)[:, -1]
        self._add([self._objective.minimise(end, self._widest / 10, rough=True) for end in ends])

    def is_visited(self, k: int, idata: xr.DataTree) -> bool:
        """Whether these draws reach mode `k`."""
        return visits(np.concatenate(_unconstrained(self._objective, idata)), *self.modes[k])

    def with_flow(self, idata: xr.DataTree) -> pm.Model:
        """The model or, if it has no flow, a copy with one: about the mode, or else the draws."""
        if any(unguided(rv) is not rv for rv in self._model.free_RVs):
            return self._model
        if self.modes:
            return self.about(0)
        points = np.concatenate(_unconstrained(self._objective, idata))
        covariance = np.cov(points.T) + np.diag((1e-6 * self._spread) ** 2)
        return self._guided(points.mean(axis=0), np.linalg.cholesky(covariance), None)

    def about(self, k: int) -> pm.Model:
        """A copy of the model whose chains start in mode `k`, and move well there."""
        modes = list(self.modes)
        names = list(self._objective.slices)

        def nearest(values: Mapping[str, np.ndarray]) -> np.ndarray:
            points = np.hstack([values[name] for name in names])
            gaps = [np.sum(np.linalg.solve(r, (points - at).T) ** 2, axis=0) for at, r in modes]
            return np.argmin(gaps, axis=0) == k

        return self._guided(*modes[k], nearest)

    def _guided(self, place: np.ndarray, root: np.ndarray, region: Region | None) -> pm.Model:
        copy = detached_copy(self._model)
        starts = whitening_starts(self._objective, place, root)
        first = [rv for rv in _behind_theta(copy) if rv.name in starts]
        guide_variables(copy, first, [copy[n] for n in starts], starts, reorder=True, region=region)
        return copy

    def weigh(self, results: Sequence[xr.DataTree]) -> np.ndarray:
        """The share of the mass in each of several samples that do not overlap."""
        whole = Objective(self._model, jacobian=True, free=self._model.free_RVs)
        samples = [np.concatenate(_unconstrained(whole, idata)) for idata in results]
        return mode_shares(whole.value, samples, np.random.default_rng(0))


def _behind_theta(model: pm.Model) -> list[Tensor]:
    thetas = [v for name, v in model.named_vars.items() if name.rpartition("::")[2] == "theta"]
    return free_parents(model, thetas)


def _unconstrained(objective: Objective, idata: xr.DataTree) -> np.ndarray:
    """Up to 500 draws a chain, its last among them, as `(chain, draw, coordinate)`."""
    rvs = objective.model.free_RVs
    draws = read_draws(idata, objective.model, [rv.name for rv in rvs])
    step = -(-draws.sizes["draw"] // 500)
    arrays = [draws[rv.name].to_numpy()[:, ::-step][:, ::-1] for rv in rvs]
    run = Interpreter(rvs, objective.to_free)
    shape = arrays[0].shape[:2]
    rows = [np.concatenate(run(*(a[at] for a in arrays)), axis=None) for at in np.ndindex(shape)]
    return np.reshape(rows, (*shape, -1))


def mix(
    results: Sequence[xr.DataTree], shares: np.ndarray, rng: np.random.Generator
) -> xr.DataTree:
    """One result, whose chains each take these shares of their draws from the several, in order."""
    lengths = [idata["posterior"].sizes["draw"] for idata in results]
    chains = results[0]["posterior"].sizes["chain"]
    length = min(lengths)
    rows = np.empty((chains, length), dtype=int)
    for row in rows:
        which = np.searchsorted(np.cumsum(shares)[:-1], (rng.random() + np.arange(length)) / length)
        which = rng.permutation(which)
        for k, own in enumerate(lengths):
            count = int(np.sum(which == k))
            row[which == k] = sum(lengths[:k]) + np.arange(count) * own // max(count, 1)

    groups = {}
    for name, group in results[0].children.items():
        if name.startswith("warmup"):
            continue
        groups[name] = first = group.to_dataset()
        if "draw" in first.dims:
            parts = [idata[name].to_dataset().drop_vars("draw") for idata in results]
            joined = xr.concat(parts, "draw", data_vars="minimal", coords="minimal", join="exact")
            picked = [joined.isel(chain=[c], draw=row) for c, row in enumerate(rows)]
            groups[name] = xr.concat(picked, "chain").assign_coords(draw=np.arange(length))
    return xr.DataTree.from_dict(groups | {"/": xr.Dataset(attrs=results[0].attrs)})
