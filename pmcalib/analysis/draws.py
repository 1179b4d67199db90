"""Read variables from a posterior, as the model defines them now.

After `pm.do`, `pm.observe` or `pm.set_data`, what the posterior stores may be missing or stale.
Only what such a change reaches is computed again: the rest is read, so that a posterior needs no
raw variables, and may come from a release that had others.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import extract_obs_data, rvs_in_graph
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors

from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.priors.definitions import FREE, GIVEN, Definition, definitions


class Draws(NamedTuple):
    """Variables as `(chain, draw, ...)`.

    Attributes
    ----------
    computed : set
        The keys of those that were not read from the posterior.
    intervened : tuple
        The names of those that had other values when it was sampled.
    """

    values: dict[str, np.ndarray]
    coords: dict[str, np.ndarray]
    computed: set[str]
    intervened: tuple[str, ...]


def read_draws(idata: xr.DataTree, model: pm.Model, names: Collection[str]) -> xr.Dataset:
    """These variables as stored, `(chain, draw, ...)`, with their labels in the model's order."""
    posterior = idata["posterior"].to_dataset()
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(
            f"The posterior lacks {listing(missing)}, so it comes from a different model, or "
            "was sampled with `var_names`. Sample this model, and keep all its variables."
        )
    for dim in ("draw", "chain"):
        if dim not in posterior.dims:
            posterior = posterior.expand_dims(dim)
        if dim not in posterior.coords:
            posterior = posterior.assign_coords({dim: np.arange(posterior.sizes[dim])})
    posterior = posterior.drop_vars(set(posterior.data_vars) - set(names))
    # A dimension that the model gives no labels is read in the order in which it is stored.
    used = {dim for array in posterior.values() for dim in array.indexes if model.coords.get(dim)}
    ordered = posterior.sel({dim: list(model.coords[dim]) for dim in used})
    return ordered.transpose("chain", "draw", ...)


def current_draws(
    idata: xr.DataTree, model: pm.Model, names: Mapping[str, str], built: Mapping[str, Definition]
) -> Draws:
    """The draws of some variables. `names` goes from the key that each is to have to its name.

    `built` has the variables' definitions as they were when the model was built.
    """
    names = {key: name_in_use(model, name, built) for key, name in names.items()}
    reader = _Reader(idata, model, definitions(model, names.values()), built)
    stored = read_draws(idata, model, [n for n in names.values() if n not in reader.computed])
    values = {
        key: np.array(reader.computed[name] if name in reader.computed else stored[name], float)
        for key, name in names.items()
    }
    intervened = tuple(name for name in names.values() if name in reader.intervened)
    computed = {key for key, name in names.items() if name in reader.computed}
    return Draws(values, reader.coords, computed, intervened)


def name_in_use(model: pm.Model, name: str, built: Collection[str]) -> str:
    """The variable that the likelihood now reads in place of `name`.

    `pm.do(model, {"a": a + 1})` keeps `a` as it was, and calls the new value `do_a`.
    """
    while (new := f"do_{name}") in model.named_vars and new not in built:
        if model.named_vars[new] not in set(ancestors(model.basic_RVs)):
            break
        name = new
    return name


class _Reader:
    """Goes through the definitions, parents first.

    Attributes
    ----------
    computed : dict
        The draws of each variable that cannot be taken from the posterior.
    intervened : set
        The variables of which `idata` shows that they had other values.
    """

    def __init__(
        self,
        idata: xr.DataTree,
        model: pm.Model,
        now: Mapping[str, Definition],
        built: Mapping[str, Definition],
    ) -> None:
        self._idata = idata
        self._model = model
        empty = read_draws(idata, model, [])
        self.coords = {dim: empty[dim].to_numpy() for dim in ("chain", "draw")}
        self._shape = tuple(map(len, self.coords.values()))
        self.computed: dict[str, np.ndarray] = {}
        self.intervened: set[str] = set()
        # Those whose children must be computed again, whether or not `idata` shows a difference.
        changed: set[str] = set()
        for name, definition in now.items():
            new = definition != built.get(name)
            if definition.rule == FREE:
                self._check_prior(name, definition)
            elif definition.rule == GIVEN:
                same = self._keep(name, self._given(name))
                # A value that `idata` has stored decides. Otherwise the definition does.
                if same is False or (same is None and new):
                    changed.add(name)
            elif new or changed.intersection(definition.parents):
                same = self._keep(name, self._evaluate(name, definition.parents))
                changed.add(name)
                # A `do_` variable that the posterior lacks was not in the model that it came from.
                if same is None and name not in built:
                    self.intervened.add(name)

    def _check_prior(self, name: str, definition: Definition) -> None:
        if causes := [parent for parent in definition.parents if parent in self.intervened]:
            warn(
                f"The prior of {name!r} depends on {listing(causes)}, which `model` has changed "
                f"since `idata` was sampled. The draws of {name!r} are kept, and do not follow. "
                "For that, sample the changed model."
            )

    def _given(self, name: str) -> np.ndarray:
        variable = self._model.named_vars[name]
        value = extract_obs_data(self._model.rvs_to_values.get(variable, variable))
        return np.broadcast_to(value, self._shape + np.shape(value))

    def _stored(self, name: str) -> np.ndarray:
        return read_draws(self._idata, self._model, [name])[name].to_numpy()

    def _keep(self, name: str, value: np.ndarray) -> bool | None:
        """Record a value. Return whether `idata` has the same, or None if it does not say."""
        self.computed[name] = value
        old = None
        if name in self._idata["posterior"].data_vars:
            old = self._stored(name)
        for group in ("constant_data", "observed_data"):
            if old is None and group in self._idata.children and name in self._idata[group]:
                old = self._idata[group][name].to_numpy()
                value = value[0, 0]
        if old is None:
            return None
        same = bool(
            old.size == value.size
            and np.allclose(old.ravel(), value.ravel(), rtol=1e-6, atol=0, equal_nan=True)
        )
        if not same:
            self.intervened.add(name)
        return same

    def _evaluate(self, name: str, parents: tuple[str, ...]) -> np.ndarray:
        variables = self._model.named_vars
        inputs = {variables[parent]: variables[parent].type() for parent in parents}
        output = graph_replace(variables[name], inputs) if inputs else variables[name]
        if rvs_in_graph([output]):
            raise ValueError(
                f"{name!r} is set to a `.dist()`, of which the posterior has no draws. Intervene "
                "with numbers or with the model's variables, or give that distribution in `priors`."
            )
        run = Interpreter(list(inputs.values()), [output])
        arrays = [
            np.asarray(self.computed[p] if p in self.computed else self._stored(p), v.dtype)
            for p, v in zip(parents, inputs.values(), strict=True)
        ]
        rows = [run(*(array[at] for array in arrays))[0] for at in np.ndindex(self._shape)]
        return np.reshape(rows, self._shape + np.shape(rows[0]))
