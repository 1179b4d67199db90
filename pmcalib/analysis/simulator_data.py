"""Make a symbolic simulator read the `pm.Data` of the model that is being analysed.

The simulator's function refers to the variables of the model in which it was written. `pm.do` and
`model.copy()` give a model with new ones, whose values may differ. So when an analysis calls the
function again, each such variable is replaced, by name, with its value in the model at hand.
"""

from collections.abc import Callable, Container, Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Constant, Variable, graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs

from pmcalib.analysis.draws import current_draws, name_in_use
from pmcalib.backend.compiled.interpreter import is_data
from pmcalib.emulators.direct.source import DirectSource
from pmcalib.inference.variables import free_parents
from pmcalib.model.calibration import Calibration
from pmcalib.model.member import Member


def follow_data(
    idata: xr.DataTree, model: pm.Model, calibration: Calibration
) -> tuple[Calibration, tuple[str, ...]]:
    """The calibration with the model's data, and those of them that have changed since `idata`."""
    by_member = [_names_read(member, model) for member in calibration.members]
    if not any(by_member):
        return calibration, ()
    values = {}
    changed: list[str] = []
    for name in sorted(set().union(*by_member)):
        # Data may be large, so what cannot differ between draws is read at just one.
        may_differ = free_parents(model.root, [model.root[name_in_use(model, name, {})]])
        current = current_draws(
            idata if may_differ else _first_draw(idata), model, {name: name}, {}
        )
        values[name] = _one_value(name, current.values[name])
        # What `idata` does not record may have been the same when it was sampled.
        if any(name in group for group in idata.children.values()):
            changed += current.intervened
    pairs = zip(calibration.members, by_member, strict=True)
    members = [_with_data(member, values) if names else member for member, names in pairs]
    return calibration.with_members(members), tuple(changed)


def _first_draw(idata: xr.DataTree) -> xr.DataTree:
    posterior = idata["posterior"].to_dataset()
    first = {dim: [0] for dim in ("chain", "draw") if dim in posterior.dims}
    return idata.assign(posterior=xr.DataTree(posterior.isel(first)))


def _names_read(member: Member, model: pm.Model) -> set[str]:
    """The model's data that the member's simulator reads, and its named functions of them."""
    source = member.problem.source
    if not (isinstance(source, DirectSource) and source.program.symbolic):
        return set()
    program = source.program
    points = member.problem.points
    x = program.arrange(points.controls, points.x)[0].copy()
    theta = pt.tensor(shape=(len(program.parameters),), dtype="float64")
    result = program.fn(pt.constant(x) if isinstance(x, np.ndarray) else x, theta)
    parts = result.values() if isinstance(result, Mapping) else [result]
    named = model.root.named_vars
    return {v.name for part in parts for v in _data_behind(pt.as_tensor(part), named)}


def _data_behind(tensor: Variable, names: Container[str]) -> Iterator[Variable]:
    """The variables behind `tensor` that have one of the `names`, and depend on data alone."""
    for variable in ancestors([tensor]):
        if variable.name in names:
            leaves = [leaf for leaf in graph_inputs([variable]) if not isinstance(leaf, Constant)]
            if leaves and all(map(is_data, leaves)):
                yield variable


def _one_value(name: str, draws: np.ndarray) -> np.ndarray:
    """The value that all the draws `(chain, draw, ...)` share."""
    if not np.allclose(draws, draws[0, 0], rtol=0, atol=0, equal_nan=True):
        raise ValueError(
            f"The simulator reads {name!r}, which `model` sets to something that differs between "
            "draws. Set it to numbers, or make it a parameter of the simulator."
        )
    return np.asarray(draws[0, 0])


def _call_with(
    function: Callable[..., Any], values: Mapping[str, np.ndarray], *arguments: object
) -> Any:
    """What a simulator returns, with these `values` in the place of its data."""

    def substitute(part: Any) -> Variable:
        tensor = pt.as_tensor(part)
        data = _data_behind(tensor, values)
        constants = {v: pt.constant(values[v.name].astype(v.dtype)) for v in data}
        return graph_replace(tensor, constants, strict=False)

    result = function(*arguments)
    if isinstance(result, Mapping):
        return {name: substitute(part) for name, part in result.items()}
    return substitute(result)


def _with_data(member: Member, values: Mapping[str, np.ndarray]) -> Member:
    """The member, with a simulator that reads these `values`."""
    problem = member.problem
    source = copy(problem.source)
    assert isinstance(source, DirectSource)
    source.program = replace(source.program, fn=partial(_call_with, source.program.fn, values))
    layout = source.layout(problem.points, None)
    if member.tangent is not None:
        centre = layout.mean(layout.moments({"theta": problem.domain.parameters.centre}))
        residuals = problem.y - np.asarray(centre)[problem.noise.cell]
        rounding = 1e-9 * np.abs(problem.y).max()
        if not np.allclose(residuals, problem.residuals[0], atol=rounding, equal_nan=True):
            raise ValueError(
                "The simulator reads data that have changed since the model was built, so its "
                "discrepancy is no longer orthogonal to it. Build the model again."
            )
    noise = member.noise.with_cells_of(replace(problem, source=source, layout=layout))
    return replace(member, noise=noise)
