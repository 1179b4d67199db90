"""What a pair plot shows: the prior, the posterior and the runs, over the same parameters."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.posterior import Posterior, find_model
from pmcalib.analysis.prior_draws import PriorDraws, draw_prior
from pmcalib.backend.runtime.messages import listing, type_of
from pmcalib.data.captions import in_common
from pmcalib.data.tables.inputs import Inputs
from pmcalib.data.tables.names import locate_names, tidy_names
from pmcalib.model.calibration import Calibration

# Chosen by eye: the panels of more parameters are too small to read.
_MOST_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Comparison:
    """Every array has a column for each parameter, in natural units.

    Attributes
    ----------
    runs : dict
        By their name in the legend. NaN marks a parameter that their source does not take.
    failed : (runs, parameters)
    units : dict
        From the position of each `Varying` parameter to its units' posterior means.
    truth : (parameters,)
        NaN where it is unknown.
    """

    parameters: Inputs
    prior: PriorDraws
    posterior: np.ndarray
    runs: Mapping[str, np.ndarray]
    failed: np.ndarray
    units: Mapping[int, np.ndarray]
    truth: np.ndarray
    captions: Mapping[str, str]

    @classmethod
    def read(
        cls,
        idata: xr.DataTree,
        model: pm.Model | None,
        name: str | None,
        truth: Mapping[str, float] | None,
    ) -> "Comparison":
        """The arguments are those of `plot_pairs`."""
        posterior = Posterior.read(idata, model, name)
        calibration = posterior.calibration
        theta = posterior.draws["theta"]
        model = find_model(model).root
        parameters = calibration.domain.parameters
        known = _read_truth(truth, parameters)
        prior = draw_prior(model, model[calibration.names["theta"]], np.random.default_rng(0))
        units = {
            varied.position: posterior.draws[varied.key].mean(axis=0)
            for varied in calibration.varied
        }
        captions = in_common(member.problem.captions for member in calibration.members)
        runs, failed = _runs(calibration, len(parameters))
        return cls(parameters, prior, theta, runs, failed, units, known, captions)

    def label(self, i: int) -> str:
        """What an axis calls a parameter."""
        name = self.parameters.names[i]
        caption = self.captions.get(name, name)
        return f"{caption}, population mean" if i in self.units else caption

    def choose(self, names: str | Iterable[str] | None) -> list[int]:
        """The user's `parameters`, or else the free ones that the data have narrowed most."""
        p = self.parameters
        free = (np.ptp(self.prior.values, axis=0) != 0) | (np.ptp(self.posterior, axis=0) > 0)
        if not free.any():
            raise ValueError("`priors` fixes every parameter, so there is nothing to plot.")
        if names is None:

            def share(i: int) -> float:
                whole = np.ptp(self.scaled(i, self.whole_range(i)))
                return float(np.nanstd(self.scaled(i, self.posterior[:, i])) / whole)

            return sorted(sorted(np.flatnonzero(free).tolist(), key=share)[:_MOST_SHOWN])
        names = tidy_names([names] if isinstance(names, str) else names, "parameters")
        if not names:
            raise ValueError("`parameters` is empty. Name at least one, or leave it out.")
        chosen = locate_names(names, p.names, "parameters").tolist()
        if fixed := [p.names[i] for i in chosen if not free[i]]:
            raise ValueError(
                f"`parameters` names {listing(fixed)}, which the model holds fixed, so there is "
                "nothing to plot for it. Leave it out."
            )
        return chosen

    def is_logged(self, i: int) -> bool:
        """Whether it gets a log axis, which would hide a posterior at or below 0."""
        return i in self.parameters.logged and bool(self.posterior[:, i].min() > 0)

    def scaled(self, i: int, values: np.ndarray) -> np.ndarray:
        """Values of a parameter, on the scale in which its axis is even."""
        return np.log(np.where(values > 0, values, np.nan)) if self.is_logged(i) else values

    def _natural(self, i: int, values: np.ndarray) -> np.ndarray:
        """The inverse of `scaled`."""
        return np.exp(values) if self.is_logged(i) else values

    def spaced(self, i: int, ends: np.ndarray, count: int) -> np.ndarray:
        """Values that are evenly spaced along a parameter's axis."""
        return (np.geomspace if self.is_logged(i) else np.linspace)(ends[0], ends[1], count)

    def prior_range(self, i: int) -> np.ndarray | None:
        """The ends of the prior, short of any long tail. None if it has no draws."""
        values = self.scaled(i, self.prior.values[:, i])
        if not (known := np.isfinite(values)).any():
            return None
        values = values[known]
        weights = self.prior.weights[known]
        low, high = np.quantile(values, [0.05, 0.95], weights=weights, method="inverted_cdf")
        reach = 0.6 * (high - low) or np.inf
        return self._natural(i, np.clip([values.min(), values.max()], low - reach, high + reach))

    def whole_range(self, i: int) -> np.ndarray:
        """The limits of an axis that holds everything. The bounds stand in for an unknown prior."""
        p = self.parameters
        prior = self.prior_range(i)
        parts = [np.array([p.low[i], p.high[i]]) if prior is None else prior]
        parts += [t[:, i] for t in (*self.runs.values(), self.failed, self.truth[None])]
        parts += [self._bulk(i), self.units.get(i, np.empty(0))]
        return self._padded(i, np.concatenate(parts), 0.04)

    def close_range(self, i: int) -> np.ndarray:
        """The limits of a close-up on the posterior."""
        whole = self.whole_range(i)
        bulk = self._bulk(i)
        if not np.ptp(bulk):  # a point has no scale of its own
            reach = 0.05 * np.ptp(self.scaled(i, whole))
            bulk = self._natural(i, self.scaled(i, bulk) + np.array([-reach, reach]))
        return np.clip(self._padded(i, bulk, 0.2), *whole)

    def _bulk(self, i: int) -> np.ndarray:
        return np.quantile(self.posterior[:, i], [0.001, 0.999])

    def _padded(self, i: int, values: np.ndarray, share: float) -> np.ndarray:
        values = self.scaled(i, values)
        low = np.nanmin(values)
        high = np.nanmax(values)
        margin = share * (high - low or abs(low) or 1)
        return self._natural(i, np.array([low - margin, high + margin]))


def _runs(calibration: Calibration, count: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The distinct parameters of each design, and of all the runs that failed."""
    designs: list[tuple[list[str], np.ndarray]] = []
    failed = [np.empty((0, count))]

    def spread(t: np.ndarray, at: np.ndarray) -> np.ndarray:
        """The distinct rows of `t`, in the columns `at` among all the parameters."""
        t = np.unique(t, axis=0)
        whole = np.full((len(t), count), np.nan)
        whole[:, at] = t
        return whole

    for member in calibration.members:
        source = member.problem.source
        at = member.theta_map.columns
        if not len(unit := source.run_inputs()):
            continue
        p = source.domain.parameters
        t = spread(p.low + p.width * unit[:, -len(p) :], at)
        same = [names for names, other in designs if np.array_equal(t, other, equal_nan=True)]
        if same:
            same[0].append(member.name)
        else:
            designs.append(([member.name], t))
            failed.append(spread(source.domain.failed_inputs()[1], at))
    named = {
        f"runs of {', '.join(names)}" if len(designs) > 1 else "runs": t for names, t in designs
    }
    return named, np.vstack(failed)


def _read_truth(truth: Mapping[str, float] | None, parameters: Inputs) -> np.ndarray:
    known = np.full(len(parameters), np.nan)
    if truth is None:
        return known
    try:
        given = {name: float(value) for name, value in truth.items()}
    except (AttributeError, TypeError, ValueError):
        raise TypeError(
            f"`truth` is {type_of(truth)}, and must give one number for each name, as in "
            f"{{{parameters.names[0]!r}: 0.5}}."
        ) from None
    at = locate_names(tidy_names(given, "truth"), parameters.names, "truth")
    known[at] = list(given.values())
    return np.where(np.isfinite(known), known, np.nan)
