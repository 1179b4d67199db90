"""The variables of the user's own model that a covariance function depends on."""

from collections.abc import Sequence

import numpy as np
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorType, constant

from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.data.grids.index import safe_name
from pmcalib.priors.declaration import Priors


def find_variables(outputs: Sequence[Tensor], *, dists: bool = True) -> list[Tensor]:
    """The nearest random variables and named data that `outputs` are computed from.

    Without `dists` it looks past a nameless one, which is a component of another distribution.
    """
    nearest = []
    seen = set()
    waiting = list(outputs)
    while waiting:
        variable = waiting.pop()
        if variable in seen:
            continue
        seen.add(variable)
        named = variable.name is not None
        if is_random(variable):
            wanted = named or dists
        else:
            wanted = named and isinstance(variable, SharedVariable)
        if wanted and isinstance(variable.type, TensorType):
            nearest.append(variable)
        elif variable.owner is not None:
            waiting += variable.owner.inputs
    return nearest


def is_random(variable: Tensor) -> bool:
    """Whether it is a random variable, named or not."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def typical_value(variable: Tensor) -> np.ndarray:
    """The present value of data, or the centre of a variable's prior."""
    if not is_random(variable):
        return np.array(variable.get_value())
    try:
        centre = support_point(variable)
    except NotImplementedError:
        raise ValueError(
            f"`cov_func` depends on {variable.name!r}, whose distribution has no `support_point` "
            "to start from. Give it one."
        ) from None
    parents = find_variables(variable.owner.inputs, dists=False)
    [value] = Interpreter(parents, [centre])(*map(typical_value, parents))
    return np.asarray(value, dtype=variable.dtype)


def declare_variable(priors: Priors, variable: Tensor) -> Value:
    """The variable itself, or in a scratch model a stand-in for it."""
    if is_random(variable) and variable.name is None:
        raise ValueError(
            "`cov_func` has a `.dist()` for a hyperparameter. `CovarianceDiscrepancy` takes "
            "numbers, or variables of your model, as in `ls=pm.Gamma('ls', 2, 1)` in the "
            "`with pm.Model():` block that builds the calibration."
        )
    if is_random(variable) and not priors.involves_user(variable):
        raise ValueError(
            f"`cov_func` depends on {variable.name!r}, which is not a variable of the model that "
            "the calibration is added to. Build the calibration in that variable's "
            "`with pm.Model():` block, or pass that model as `model=`."
        )
    if not priors.is_scratch:
        return variable
    if not is_random(variable) or variable.dtype != "float64":  # no optimiser moves an integer
        return typical_value(variable)
    # Sources that share the variable share its stand-in.
    name = f"stand_in[{safe_name(variable.name)}]"
    if name not in priors.model.named_vars:
        parents = find_variables(variable.owner.inputs, dists=False)
        fixed = {p: p.type.filter_variable(constant(typical_value(p))) for p in parents}
        dist = graph_replace(variable, fixed) if fixed else variable
        # Resizing makes a copy with its own random state.
        priors.model.register_rv(change_dist_size(dist, (), expand=True), name)
    return priors.model[name]
