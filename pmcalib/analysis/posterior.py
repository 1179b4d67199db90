"""Pair a posterior with the calibration that it came from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import extract_obs_data

from pmcalib.analysis.draws import current_draws
from pmcalib.analysis.simulator_data import follow_data
from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.tapes.rowwise import Rows
from pmcalib.emulators.direct.source import DirectSource
from pmcalib.model import fingerprint
from pmcalib.model.calibration import Calibration
from pmcalib.model.observed import FieldRV

_REFIT_HINT = (
    " If an earlier pmcalib fitted that emulator, which transformed, warped and aligned nothing, "
    "pass `transform=None, warp=None, align=None` to fit it again."
)


def find_model(model: pm.Model | None) -> pm.Model:
    """The user's `model=`, or the enclosing one."""
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise TypeError(
            "Pass the model that was sampled as `model=`, or call this in its `with` block."
        )
    return model


def find_calibrations(model: pm.Model | None, name: str | None = None) -> dict[str, Calibration]:
    """The calibrations in a model, by their observed variables, or just the one called `name`."""
    calibrations = {
        rv.name: rv.owner.op.calibration
        for rv in find_model(model).basic_RVs
        if isinstance(rv.owner.op, FieldRV)
    }
    if not calibrations:
        raise ValueError(
            "`model` holds no calibration. Build it with `calibration_model` or a preset."
        )
    if name is None:
        return calibrations
    key = f"{name}::y" if name else "y"
    if key not in calibrations:
        raise ValueError(
            f"name={name!r} is unknown. The model has {listing(_prefixes(calibrations))}."
        )
    return {key: calibrations[key]}


def require_posterior(idata: object) -> None:
    """Check a user's `idata`."""
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise TypeError("`idata` has no posterior. Pass the result of `pm.sample` or `fit_map`.")


def _prefixes(calibrations: dict[str, Calibration]) -> list[str]:
    return [key.rpartition("::")[0] for key in calibrations]


@dataclass(frozen=True, eq=False)
class Posterior:
    """The draws of one calibration's values, each `(draws, ...)` with the chains end to end."""

    calibration: Calibration
    #: The name of the observed variable.
    observed: str
    draws: dict[str, np.ndarray]
    coords: dict[str, np.ndarray]
    #: The variables that the model sets to other values than they had when it was sampled.
    intervened: tuple[str, ...] = ()

    @classmethod
    def read(
        cls, idata: xr.DataTree, model: pm.Model | None, name: str | None = None
    ) -> "Posterior":
        """Check that `idata` was sampled from `model`, and take the draws of one calibration.

        They follow any `pm.do`, `pm.observe` or `pm.set_data` that `model` has been through.
        """
        calibrations = find_calibrations(model, name)
        if len(calibrations) > 1:
            raise ValueError(
                f"The model holds several calibrations: {listing(_prefixes(calibrations))}. "
                "Say which with `name=`."
            )
        [(observed, calibration)] = calibrations.items()
        require_posterior(idata)
        model = find_model(model)
        _require_same_model(idata, model, observed, calibration)
        current = current_draws(
            idata, model, calibration.names, model[observed].owner.op.definitions
        )
        draws = {key: a.reshape(-1, *a.shape[2:]) for key, a in current.values.items()}
        if "theta" in current.computed:
            _warn_outside(calibration, draws["theta"])
        calibration, changed_data = follow_data(idata, model, calibration)
        return cls(calibration, observed, draws, current.coords, current.intervened + changed_data)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.coords["chain"]), len(self.coords["draw"])

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    def __iter__(self) -> Iterator[dict[str, np.ndarray]]:
        return iter(self.rows)

    @property
    def rows(self) -> Rows:
        """All the calibration's values at each draw."""
        return Rows(self.calibration.fixed, self.draws, len(self))

    def resample(self, count: int) -> "Posterior":
        """`count` draws a chain, evenly thinned or repeated."""
        chains, length = self.shape
        kept = (np.arange(count) * length) // count
        rows = (np.arange(chains)[:, None] * length + kept).ravel()
        draws = {key: values[rows] for key, values in self.draws.items()}
        labels = self.coords["draw"][kept] if count <= length else np.arange(count)
        return replace(self, draws=draws, coords=self.coords | {"draw": labels})

    def typical_theta(self) -> np.ndarray:
        """A few hundred draws of theta, the most central first."""
        theta = self.draws["theta"][:: max(1, len(self) // 256)]
        distance = np.sum(
            ((theta - theta.mean(axis=0)) / (theta.std(axis=0) + 1e-300)) ** 2, axis=1
        )
        return np.vstack([theta[distance.argmin()], theta])

    def check_region(self) -> None:
        """Warn if the posterior lies where the source's approximation is poor."""
        for member in self.calibration.members:
            problem = member.problem
            theta = member.theta_map.select(self.typical_theta())
            if member.region is not None:
                problem.source.check_region(problem.points, member.region, theta)

    def check_reweighting(self) -> None:
        """Warn if the draws are not the model's own posterior, which leaving data out assumes."""
        if self.intervened:
            warn(
                f"`model` has changed {listing(self.intervened)} since `idata` was sampled. The "
                "densities follow that, but leave-out estimates need the model's own posterior. "
                "For those, sample the changed model."
            )


def _warn_outside(calibration: Calibration, theta: np.ndarray) -> None:
    for member in calibration.members:
        source = member.problem.source
        outside = source.domain.covered.outside(member.theta_map.select(theta), margin=0.05)
        if outside and not isinstance(source, DirectSource):
            warn(
                f"`model` sets theta outside the design: {'; '.join(outside)}. The emulator "
                "extrapolates there."
            )


def _require_same_model(
    idata: xr.DataTree, model: pm.Model, observed: str, calibration: Calibration
) -> None:
    key = observed.removesuffix("y") + fingerprint.NAME
    differ = []
    value = model.rvs_to_values.get(model[observed])
    if value is not None and not np.array_equal(extract_obs_data(value), calibration.y):
        raise ValueError(
            f"The observations of {observed!r} were replaced after the model was built. Build a "
            "new model from the new `FieldData`."
        )
    # `pm.do(prune_vars=True)` drops the fingerprint.
    if key in model and "constant_data" in idata.children and key in idata["constant_data"]:
        differ = fingerprint.differences(
            idata["constant_data"][key].to_numpy(), extract_obs_data(model[key])
        )
    elif "observed_data" in idata.children and observed in idata["observed_data"]:
        same = np.array_equal(idata["observed_data"][observed], calibration.y)
        differ = [] if same else ["field data"]
    if differ:
        raise ValueError(
            f"`idata` was sampled from a different model: the two differ in their "
            f"{' and '.join(differ)}. Pass the model that was sampled, or build it again from the "
            "same data and emulator." + _REFIT_HINT * ("simulator or emulator" in differ)
        )
