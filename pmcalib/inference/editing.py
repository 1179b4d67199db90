"""The few changes to a PyMC model that PyMC has no call for."""

import warnings

import pymc as pm
from pymc.logprob.transforms import Transform

from pmcalib.backend.runtime.types import Tensor


def plain_copy(model: pm.Model) -> pm.Model:
    """A copy without the `initval`s, which PyMC refuses to copy."""
    # PyMC warns against using a `pm.gp` object with a copy, but no user ever gets this one.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        copy = model_view(model, rvs_to_initial_values={}).copy()
    # A posterior lists its variables in this order, which copying does not keep.
    position = {name: k for k, name in enumerate(model.named_vars)}
    for variables in (copy.free_RVs, copy.observed_RVs, copy.deterministics):
        variables.sort(key=lambda variable: position[variable.name])
    return copy


def model_view(model: pm.Model, **attributes: object) -> pm.Model:
    """A model with the very same variables, and with these attributes in place of its own."""
    view = object.__new__(type(model))
    vars(view).update(vars(model), **attributes)
    return view


def set_transform(model: pm.Model, rv: Tensor, transform: Transform) -> None:
    """Replace a free variable's transform by one whose values have the same shape."""
    value = model.rvs_to_values[rv]
    value.name = f"{rv.name}_{transform.name}__"
    value.tag.transform = transform
    model.rvs_to_transforms[rv] = transform
