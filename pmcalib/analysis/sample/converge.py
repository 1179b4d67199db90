"""Sample a posterior as a whole or, if it has separate modes, one mode at a time."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.diagnosis.convergence import Convergence
from pmcalib.analysis.diagnosis.diagnose import MODES_WEIGHED
from pmcalib.analysis.sample.landscape import Landscape
from pmcalib.analysis.sample.rounds import Rounds, judge
from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.inference.bridge import SLIGHT
from pmcalib.inference.learned_map import has_map
from pmcalib.model.observed import FieldRV
from pmcalib.model.reparametrise import initvals_by_name, with_learned_map

# Chosen by hand to bound the cost, since each mode takes a whole call of `pm.sample`.
_MOST_MODES = 16


class Sampled(NamedTuple):
    """The draws, the worst convergence of any mode among them, and how many modes have weight."""

    idata: xr.DataTree
    convergence: Convergence
    n_modes: int = 1


def converge(model: pm.Model, rounds: Rounds) -> Sampled:
    """Run the `rounds` on the whole posterior, or on each of its modes."""
    ops = [rv.owner.op for rv in model.observed_RVs]
    plans = [op.calibration.plan for op in ops if isinstance(op, FieldRV)]
    n_known = max([1, *(len(plan.modes) for plan in plans)])
    if initvals := rounds.options.get("initvals"):
        rounds.options["initvals"] = initvals_by_name(model, initvals)
    if rounds.options.get("step") is not None:
        # A user's `step` belongs to their own model's variables, and not to a copy's.
        idata = rounds.run(model)
        return Sampled(idata, judge(idata, model))

    with one_blas_thread():
        landscape = Landscape.search(model, n_known)
    if landscape is None or not landscape.is_multimodal:
        idata = _sample_whole(model, rounds, landscape, all(p.reparametrize for p in plans))
        # Its chains may have come upon another mode.
        if landscape is None or not landscape.is_multimodal:
            return Sampled(idata, judge(idata, model))
    return _sample_each_mode(model, rounds, landscape, n_known)


def _sample_whole(
    model: pm.Model, rounds: Rounds, landscape: Landscape | None, may_learn_map: bool
) -> xr.DataTree:
    """If the first round fails, stop for any new mode, or else learn a map if there is none."""
    first = with_learned_map(model)
    if landscape is None:
        return rounds.run(first)

    def mend(idata: xr.DataTree) -> pm.Model | None:
        with one_blas_thread():
            landscape.follow(idata)
        if landscape.is_multimodal:
            return None
        return landscape.with_map(idata) if may_learn_map and not has_map(first) else first

    return rounds.run(first, mend)


def _sample_each_mode(
    model: pm.Model, rounds: Rounds, landscape: Landscape, n_known: int
) -> Sampled:
    """Mix the modes' draws by their mass. The builders' searches found `n_known` of them."""
    rounds.options.pop("initvals", None)
    n_found = len(landscape.modes)
    count = min(n_found, _MOST_MODES)
    # Each run's draws, by the modes that they reach.
    results: dict[frozenset[int], xr.DataTree] = {}
    for k in range(count):
        # Chains may find a way round a valley, and their draws then stand for both modes.
        if any(k in reached for reached in results):
            continue
        rounds.say(f"Sampling mode {k + 1} of {count}.")
        idata = rounds.run(landscape.about(k))
        if rounds.interrupted:
            warn("Sampling was stopped, so these draws are of one of several modes.")
            return Sampled(idata, Convergence())
        reached = frozenset(j for j in range(count) if landscape.is_visited(j, idata))
        # If the chains left their own mode for good, it is slight, and this run is not needed.
        if k in reached or not results:
            results = {other: run for other, run in results.items() if not other <= reached}
            results[reached] = idata
    parts = list(results.values())
    overlap = any(a & b for a, b in combinations(results, 2))
    with one_blas_thread():
        shares = landscape.weigh(parts) if len(parts) > 1 else np.ones(1)
    idata = _mix(parts, shares, np.random.default_rng(0))
    all_weighed = n_known <= n_found <= count and not overlap
    idata["posterior"].attrs[MODES_WEIGHED] = int(all_weighed)  # netCDF has no booleans
    if overlap:
        warn(
            "Chains that began in different modes met in some of them but not in all, so the "
            "modes' weights may be wrong. Use `pm.sample_smc`, or more `draws`."
        )
    if n_found > count:
        warn(f"Only the highest {count} of {n_found} modes were sampled.")
    # Once the modes are mixed, their distance hides whatever is amiss within one.
    verdicts = [judge(part, model) for part, s in zip(parts, shares, strict=True) if s >= SLIGHT]
    worst = max(verdicts, key=lambda verdict: (not rounds.limits.are_met(verdict), verdict.rhat))
    return Sampled(idata, worst, len(verdicts))


def _mix(
    results: Sequence[xr.DataTree], shares: np.ndarray, rng: np.random.Generator
) -> xr.DataTree:
    """One result, whose chains each take these shares of their draws from the several, in order."""
    lengths = [idata["posterior"].sizes["draw"] for idata in results]
    chains = results[0]["posterior"].sizes["chain"]
    length = min(lengths)
    # For each draw of each chain, its place among the results' draws laid end to end.
    rows = np.empty((chains, length), dtype=int)
    for row in rows:
        # Systematic sampling gives each result its share to within one draw.
        levels = (rng.random() + np.arange(length)) / length
        source = rng.permutation(np.searchsorted(np.cumsum(shares)[:-1], levels))
        for k, available in enumerate(lengths):
            count = int(np.sum(source == k))
            row[source == k] = sum(lengths[:k]) + np.arange(count) * available // max(count, 1)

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
