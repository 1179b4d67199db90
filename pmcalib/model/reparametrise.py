"""Step 5 of `builder.py`: give samplers coordinates in which the posterior is round.

The density is untouched.

Whitening concerns each variable alone, so it lives in that variable's transform. The learned map
ties variables together, and suits one posterior of one data set. In the user's model it would
mislead `pm.do`, `pm.set_data` and `pm.sample_smc`. So it lives in a private copy, which is made
when sampling begins: by `pc.sample`, or as `pm.sample` hands the model to nutpie.
"""

import functools
import hashlib
import pickle
from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import nutpie
import pymc as pm
from pymc.initial_point import convert_str_to_rv_dict

from pmcalib.inference.editing import plain_copy
from pmcalib.inference.learned_map import MapRequest, has_map, learn_maps
from pmcalib.inference.metropolis import prefer_metropolis
from pmcalib.inference.start import is_whitened, whiten
from pmcalib.inference.variables import free_parents
from pmcalib.model.calibration import Calibration
from pmcalib.model.observed import FieldRV
from pmcalib.priors.declaration import Priors

# For each model that has been sampled: its state at the time, and its copy with the map.
_COPIES: WeakKeyDictionary[pm.Model, tuple[bytes, pm.Model | None]] = WeakKeyDictionary()


def reparametrise(priors: Priors, calibration: Calibration) -> None:
    """Whiten the variables that `priors` has declared, and prepare the samplers for the rest."""
    model = priors.model
    plan = calibration.plan
    if plan.reparametrize:
        for name, start in {**plan.starts, **priors.starts}.items():
            if name in priors.variables:
                whiten(model.root, priors.variables[name], start)
        model["y"].owner.op.map_offer = _MapOffer()
    if any(member.problem.source.jumps for member in calibration.members):
        prefer_metropolis(model, model["y"])


def with_learned_map(model: pm.Model) -> pm.Model:
    """A copy to sample in place of `model`, or the model itself if whitening is enough.

    The map is learned from the model as it is now, and again if its data or variables change.
    """
    model = model.root
    if has_map(model) or not _requests(model):
        return model
    state = _state(model)
    if model not in _COPIES or _COPIES[model][0] != state:
        _COPIES[model] = state, _mapped_copy(model)
    copy = _COPIES[model][1]
    return model if copy is None else copy


def _mapped_copy(model: pm.Model) -> pm.Model | None:
    """None if it can have no map."""
    try:
        copy = plain_copy(model)
    except (AssertionError, TypeError, ValueError):  # PyMC cannot copy every model
        return None
    for rv, initval in model.rvs_to_initial_values.items():
        copy.set_initval(copy[rv.name], initval)
    learn_maps(copy, _requests(copy))
    return copy if has_map(copy) else None


class _MapOffer:
    """Has `nutpie.compile_pymc_model`, which `pm.sample` calls, go through `with_learned_map`.

    PyMC has no hook for a change of coordinates that spans several variables. Any model that
    needs no map passes through as it is. A model keeps one of these, so that unpickling it in
    another process makes the offer there too.
    """

    def __init__(self) -> None:
        if not getattr(nutpie.compile_pymc_model, "learns_maps", False):
            nutpie.compile_pymc_model = _learning_maps(nutpie.compile_pymc_model)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _MapOffer, ()


def _learning_maps(compile_model: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(compile_model)
    def compile_with_map(model: pm.Model, **options: Any) -> Any:
        copy = with_learned_map(model)
        if copy is model.root:
            return compile_model(model, **options)
        if options.get("initial_points"):
            options["initial_points"] = initvals_by_name(model, options["initial_points"])
        if options.get("jitter_rvs"):
            options["jitter_rvs"] = {copy[rv.name] for rv in options["jitter_rvs"]}
        return compile_model(copy, **options)

    compile_with_map.learns_maps = True  # type: ignore[attr-defined]
    return compile_with_map


def initvals_by_name(model: pm.Model, initvals: Any) -> Any:
    """A user's `initvals`, or a list of them, under the names that a copy of `model` shares."""
    if not isinstance(initvals, Mapping):
        return [initvals_by_name(model, by_chain or {}) for by_chain in initvals]
    return {rv.name: value for rv, value in convert_str_to_rv_dict(model, initvals).items()}


def _requests(model: pm.Model) -> list[MapRequest]:
    """One for each calibration that has one mode, and is awkward or part of a hierarchy."""
    requests = []
    for y in model.observed_RVs:
        if not isinstance(y.owner.op, FieldRV):
            continue
        calibration = y.owner.op.calibration
        plan = calibration.plan
        prefix = y.name.removesuffix("y")
        starts = {prefix + name: start for name, start in plan.starts.items()}
        # A user who has replaced our transforms has chosen the coordinates.
        replaced = any(rv.name in starts and not is_whitened(model, rv) for rv in model.free_RVs)
        if not plan.reparametrize or plan.is_multimodal or replaced:
            continue
        behind = free_parents(model, [y])
        is_hierarchy = any(len(free_parents(model, [rv])) > 1 for rv in behind)
        if plan.needs_map or is_hierarchy:
            theta = model.named_vars.get(calibration.names["theta"])
            first = [] if theta is None else free_parents(model, [theta])
            requests.append(MapRequest(first, behind, starts, reorder=plan.is_thin))
    return requests


def _state(model: pm.Model) -> bytes:
    """A digest of all that a user can change in place: variables, data, labels and `initval`s."""
    data = [variable.get_value() for variable in model.data_vars if hasattr(variable, "get_value")]
    lengths = [
        size.get_value() for size in model.dim_lengths.values() if hasattr(size, "get_value")
    ]
    initvals = [repr(initval) for initval in model.rvs_to_initial_values.values()]
    contents = [list(model.named_vars), data, lengths, model.coords, initvals]
    return hashlib.sha256(pickle.dumps(contents)).digest()
