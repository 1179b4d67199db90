"""Leave out a site that holds all the data of a unit, which must then come from the population.

Such a unit is *lone*. Its draws `u` are pinned by the very measurements `y_s` that are left out, so
reweighting them could not recover the population. They are integrated out instead. With `rest` for
the other parameters and sites, and any density `q` that does not depend on the drawn `u`,

    weight = q(u | rest) / (p(y_s | u, rest) p(u | population))

is a valid importance ratio for `rest` (Gelfand and Dey 1994). Here `q` is the posterior of `u` in
the model that is linearised about its median. If the simulator is linear in `u`, the weight is then
exactly ``1 / p(y_s | rest)``. The prediction itself takes a new `u` from the population.
"""

import numpy as np
from scipy import sparse, stats

from pmcalib.analysis.leave_out import Draw, LeaveOut
from pmcalib.analysis.posterior import Posterior
from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.linear import Gaussian, UnitSlopes
from pmcalib.likelihood.student.predictive import Predictive
from pmcalib.model.calibration import Calibration
from pmcalib.model.noise.weights import LOG_WEIGHT
from pmcalib.model.varying.linear import unit_slopes
from pmcalib.model.varying.varied import Varied

# The least number of new units for a site, over all draws. They are spread evenly over the
# population, so the error of a probability is about the inverse of this. Chosen by hand.
_LEAST_NEW = 512


def lone_unit_of_sites(calibration: Calibration, varied: Varied, site: np.ndarray) -> np.ndarray:
    """`(sites,)`: each one's unit if no other has it, or else -1. `site` is by measurement."""
    members = calibration.members
    takes = [varied.position in member.theta_map.columns for member in members]
    taken = np.repeat(takes, [len(member.problem.y) for member in members])
    unit = np.full(site.max() + 1, -1)
    unit[site[taken]] = varied.unit[calibration.likelihood.noise.experiment[taken]]
    n_sites = np.bincount(unit[unit >= 0], minlength=len(varied.labels))
    return np.where((unit >= 0) & (n_sites[unit] == 1), unit, -1)


class LoneUnits:
    """The lone units of a posterior, of which there may be none.

    Arrays are `(sites, parameters)`, over the varied parameters that have any, and on their scales.
    An entry is idle where the site's unit is not lone.

    Attributes
    ----------
    repeats : int
        How many predictions `predict` makes from each draw.
    """

    def __init__(self, posterior: Posterior, leave_out: LeaveOut) -> None:
        calibration = posterior.calibration
        self._posterior = posterior
        self._leave_out = leave_out
        site = leave_out.site
        units = {v: lone_unit_of_sites(calibration, v, site) for v in calibration.varied}
        self._varied = [varied for varied, unit in units.items() if unit.max() >= 0]
        self.repeats = -(-_LEAST_NEW // len(posterior)) if self._varied else 1
        if not self._varied:
            return
        self._unit = np.column_stack([units[varied] for varied in self._varied])
        self._is_lone = self._unit >= 0
        self._ends = np.array([varied.scale.ends for varied in self._varied]).T

        medians = {key: np.median(draws, axis=0) for key, draws in posterior.draws.items()}
        # Drawn weights of Student-t errors follow the drawn units, so `q` must not read them.
        self._weights = {key: medians[key] for key in medians.keys() & {LOG_WEIGHT}}
        typical = {**calibration.fixed, **medians}
        self._typical = self._read(typical)
        self._slopes = [
            UnitSlopes(
                site, unit_slopes(calibration, varied, typical).slope * lone[site], len(lone)
            )
            for varied, lone in zip(self._varied, self._is_lone.T, strict=True)
        ]
        self._jacobian = sparse.hstack([slopes.columns(slopes.slope) for slopes in self._slopes])
        # The quantiles of the new units: an even grid in random order, with a shift for each site.
        rng = np.random.default_rng(0)
        count = len(posterior) * self.repeats
        self._quantiles = iter(stats.qmc.LatinHypercube(len(self._varied), rng=rng).random(count))
        self._shifts = rng.random(self._unit.shape)

    def predict(self, values: Values) -> tuple[list[Predictive], np.ndarray]:
        """`LeaveOut.sites` at the posterior's next draw, with the lone units integrated out.

        A new unit shifts its site's mean, and has its own variance. What the other sites say of
        the errors that they share with it stays as it is at the drawn units.
        """
        likelihood = self._posterior.calibration.likelihood
        draw = Draw(self._posterior, values)
        given, density = self._leave_out.sites(draw)
        if not self._varied:
            return [given], density
        centre = np.array([v.scale.to(values["theta"][v.position]) for v in self._varied])
        spread = np.array([float(values[varied.spread_key]) for varied in self._varied])
        quantiles = np.array([next(self._quantiles) for _ in range(self.repeats)])
        quantiles = (quantiles[:, None] + self._shifts) % 1
        low, high = (self._ends - centre) / spread
        at_zero = given.residual + likelihood.mean(draw.flat)
        predictions = []
        for new in stats.truncnorm.ppf(quantiles, low, high, centre, spread):
            moved = Draw(self._posterior, self._write(values, new))
            mean = likelihood.mean(moved.flat)
            if not np.isfinite(mean).all():
                raise ValueError(
                    "The simulator gives NaN or inf for some new units of a `Varying` parameter, "
                    "which `leave_one_site_out` needs. Narrow `bounds` to where it works."
                )
            predictions.append(self._leave_out.sites(moved)[0]._replace(residual=at_zero - mean))
        return predictions, density + self._log_ratio(values, centre, spread)

    def _log_ratio(self, values: Values, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """``log p(u | population) - log q(u | rest)``, for each site."""
        calibration = self._posterior.calibration
        lone = self._is_lone
        n_sites, count = lone.shape
        drawn = self._read(values)
        gap = np.where(lone, drawn - self._typical, 0)
        flat = calibration.vectors(self._write(values, self._typical) | self._weights)
        gaussian = Gaussian(calibration.likelihood, flat)
        score = gaussian.score(self._jacobian, calibration.y)
        information = gaussian.information_with_units(
            np.empty((len(gaussian.mean), 0)), self._slopes
        )

        # The linearised posterior's gradient at the drawn units, and its precision within a site.
        prior = np.where(lone, spread**-2, 1)
        gradient = (score - information @ gap.T.ravel()).reshape(count, n_sites).T
        gradient += np.where(lone, prior * (centre - drawn), 0)
        precision = prior[:, :, None] * np.eye(count)
        for a, b in np.ndindex(count, count):
            first = min(a, b) * n_sites
            precision[:, a, b] += information.diagonal((b - a) * n_sites)[first : first + n_sites]

        # `q` takes a site's units in turn, each given those before it, and cuts each to its bounds.
        root = np.linalg.cholesky(np.linalg.inv(precision))
        sd = np.diagonal(root, axis1=1, axis2=2)
        mean = drawn + sd * np.einsum("sba,sb->sa", root, gradient)
        ratio = self._log_density(drawn, centre, spread) - self._log_density(drawn, mean, sd)
        return np.sum(ratio, axis=1, where=lone)

    def _log_density(self, units: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Of normals that are cut to the bounds."""
        low, high = self._ends
        return stats.truncnorm.logpdf(units, (low - mean) / sd, (high - mean) / sd, mean, sd)

    def _read(self, values: Values) -> np.ndarray:
        pairs = zip(self._varied, self._unit.T, strict=True)
        return np.column_stack([v.scale.to(values[v.key])[unit] for v, unit in pairs])

    def _write(self, values: Values, units: np.ndarray) -> dict[str, np.ndarray]:
        """The `values`, with these in place of the lone units."""
        moved = dict(values)
        for k, varied in enumerate(self._varied):
            lone = self._is_lone[:, k]
            moved[varied.key] = np.array(values[varied.key])
            moved[varied.key][self._unit[lone, k]] = varied.scale.back(units[lone, k])
        return moved
