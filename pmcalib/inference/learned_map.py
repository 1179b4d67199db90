"""Choose the variables that share a learned map, and learn it.

The map is a normalising flow from independent normals to the posterior. It only changes the
coordinates that a sampler sees, so a poor one costs speed and no more.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pymc as pm

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.flow.density_drops import SAFE, STEEP
from pmcalib.inference.flow.op import pack_flow
from pmcalib.inference.map_transform import Straightened, straighten
from pmcalib.inference.start import Start, is_whitened
from pmcalib.inference.target import MOST_DIMENSIONS, Basin, Target, can_map, count_values
from pmcalib.inference.variables import free_parents, value_shape


@dataclass(frozen=True, eq=False)
class MapRequest:
    """Some free variables that should share a map.

    Attributes
    ----------
    first : sequence of variables
        Those behind theta, which come first in the map.
    variables : sequence of variables
        All of them.
    starts : dict
        By name, for those whose posterior is roughly known.
    reorder : bool
        Whether a trial should order the `first` ones. On a thin ridge, those that the others fix
        must be last.
    basin : callable or None
        Confines the map to one mode.
    """

    first: Sequence[Tensor]
    variables: Sequence[Tensor]
    starts: Mapping[str, Start]
    reorder: bool = False
    basin: Basin | None = None


def has_map(model: pm.Model) -> bool:
    """Whether it is a sampler's copy, which `learn_maps` has changed."""
    return any(isinstance(t, Straightened) for t in model.rvs_to_transforms.values())


def learn_maps(copy: pm.Model, requests: Sequence[MapRequest]) -> None:
    """Give a private `copy` of a model its maps. Requests that share a variable share a map.

    One gets none if its variables are too many, if some are not plain continuous ones, or if
    learning never found the posterior.
    """
    learned = []
    with announcing("Learning coordinates for the sampler"), one_blas_thread():
        for request in _merged(copy, requests):
            target = Target(copy, request.variables, request.starts, request.basin)
            flow, beyond = target.learn()
            if not target.can_start_from(flow):
                continue
            blocks = [
                pack_flow(flow, block, slow=beyond > SAFE, steep=beyond > STEEP)
                for block in target.blocks[: len(request.variables)]
            ]
            shapes = [value_shape(copy, rv) for rv in request.variables]
            learned.append((request.variables, blocks, shapes))
    for variables, blocks, shapes in learned:
        straighten(copy, variables, blocks, shapes)


def choose_variables(model: pm.Model, first: Sequence[Tensor]) -> list[Tensor]:
    """As many free variables as a map can take, the `first` and the small ones before the others.

    It is empty unless all that are left over have starts at which to hold them.
    """

    def priority(rv: Tensor) -> tuple[bool, bool, int]:
        return is_whitened(model, rv), rv not in first, count_values(model, [rv])

    chosen: list[Tensor] = []
    for rv in sorted(model.free_RVs, key=priority):
        if can_map(rv) and count_values(model, [*chosen, rv]) <= MOST_DIMENSIONS:
            chosen.append(rv)
        elif not is_whitened(model, rv):
            return []
    return [rv for rv in model.free_RVs if rv in chosen]


def _merged(model: pm.Model, requests: Sequence[MapRequest]) -> list[MapRequest]:
    """One request for each map, with its variables in the map's order."""
    maps: list[MapRequest] = []
    for request in requests:
        wanted = list(dict.fromkeys([*request.first, *request.variables]))
        mapped = {rv for earlier in maps for rv in earlier.variables}
        # What is whitened but has no start here is settled by other data, and stays as it is.
        new = [
            rv
            for rv in wanted
            if rv not in mapped and (rv.name in request.starts or not is_whitened(model, rv))
        ]
        joined = [earlier for earlier in maps if not set(wanted).isdisjoint(earlier.variables)]
        variables = [rv for earlier in joined for rv in earlier.variables]
        if not new or not all(map(can_map, new)):
            continue
        if count_values(model, variables + new) > MOST_DIMENSIONS:
            continue

        n_leading = sum(rv in request.first for rv in new)
        if request.reorder and n_leading > 1 and not joined:
            target = Target(model, new, request.starts, request.basin)
            new[:n_leading] = target.trial_order(n_leading)
        starts = {name: start for r in [*joined, request] for name, start in r.starts.items()}
        merged = replace(request, variables=_parents_first(model, variables + new), starts=starts)
        maps = [earlier for earlier in maps if earlier not in joined] + [merged]
    return maps


def _parents_first(model: pm.Model, variables: Sequence[Tensor]) -> list[Tensor]:
    """The variables in their order, but with each after those that its prior depends on."""
    ordered: dict[Tensor, None] = {}

    def visit(rv: Tensor) -> None:
        for parent in free_parents(model, rv.owner.inputs):
            if parent in variables and parent not in ordered:
                visit(parent)
        ordered[rv] = None

    for rv in variables:
        visit(rv)
    return list(ordered)
