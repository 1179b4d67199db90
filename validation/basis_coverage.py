"""Under `BasisDiscrepancy`'s default priors, theta's 90% intervals cover at every size of error.

The discrepancies are not draws from those priors. They lie in the basis's span, with weights that
are constant, sloped or wavy over the controls, and have a fixed root mean square. Each simulator is
``height * shape(x, theta)``, where the height is either 1 or a second parameter.

The posterior is by quadrature over theta, the lengthscales and the ratio of the discrepancy to the
noise. The height is integrated exactly, and an unknown noise sd by Laplace's method. Priors and
covariances are read from the library's model, whose density is checked against the one used here.
The only argument is the number of data sets for each size.
"""

import itertools
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from _report import Report
from scipy import special, stats
from scipy.stats import qmc

import pmcalib as pc
from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.datasets.flagp import fall_time

SIZES = 0, 0.2, 0.5, 1, 2, 5, 20
RATIOS, LOGS = np.geomspace(1e-3, 1e3, 34), np.linspace(-25, 15, 801)
HEIGHTS, N_NODES = (1.0, 3.0), 30


@dataclass
class Case:
    name: str
    shape: Callable
    bounds: tuple
    noise_sd: float
    known: bool
    basis: str = "constant"
    x: np.ndarray | None = None
    index: np.ndarray | None = None
    height: bool = False
    claimed: bool = True


def even(count, low=0.0, high=1.0):
    return np.linspace(low, high, count)


def sites(*arguments):
    return even(*arguments)[:, None]


# The prior was chosen on linearised problems like the first four. The others came afterwards.
CASES = [
    Case("Ball drop", lambda x, s, c: fall_time(s, x[:, 0], c), (0.05, 0.15), 0.05, False,
         "linear", sites(5, 0.05, 0.25), even(4, 5, 20)),
    Case("Decay", lambda x, s, r: np.exp(-r * s * (0.5 + x)), (0.5, 2.5), 0.02, False,
         "kernels", sites(4), even(10), height=True),
    Case("Sine", lambda x, s, w: np.sin(w * x), (3, 7), 0.03, False, x=sites(30)),
    Case("One decay", lambda x, s, r: np.exp(-r * s), (0.5, 4), 0.01, True, index=even(40)),
    Case("Saturation", lambda x, s, k: x / (k + x), (0.05, 0.6), 0.01, True,
         x=sites(12, 0.02), height=True),
    Case("Two controls", lambda x, s, a: x[:, :1] * np.cos(a * x[:, 1:]), (2, 5), 0.02, False,
         x=qmc.LatinHypercube(2, rng=0).random(24)),
    Case("Logistic", lambda x, s, m: special.expit(12 * (s - m)), (0.3, 0.7), 0.02, False,
         "linear", index=even(30), height=True),
    Case("Ringing", lambda x, s, d: np.exp(-d * s) * np.cos(9 * s), (0.5, 3), 0.005, True,
         "kernels", index=even(60)),
    Case("Diffusion", lambda x, s, d: special.erfc(x / np.sqrt(d * s)), (0.3, 3), 0.005, False,
         "constant", sites(6, 0.1), even(8, 0.1)),
    Case("Heating", lambda x, s, k: (1 + x) * -np.expm1(-k * s), (1, 6), 0.01, True,
         "kernels", sites(3), even(16)),
    Case("Offset", lambda x, s, a: a + s, (-1, 1), 0.02, True, index=even(20), claimed=False),
]  # fmt: skip


class Study:
    """One case, with what does not depend on the data."""

    def __init__(self, case):
        self.case, self.x = case, np.empty((1, 0)) if case.x is None else case.x
        self.model = model = self.build()
        calibration = model["y"].owner.op.calibration
        self.problem, self.part = calibration.problem, calibration.members[0].parts["discrepancy"]
        self.layout = self.part.layout(self.problem.points)
        self.loading = self.layout.terms[0].loading.toarray()
        controls = self.x.shape[1]
        steps = np.geomspace(0.07, 40, 11 if controls < 2 else 7)
        self.lengthscales = np.array([*itertools.product(steps, repeat=controls)])
        self.lengthscales *= np.ptp(self.x, axis=0)
        values, self.axes = np.linalg.eigh([self.covariance(own) for own in self.lengthscales])
        #: The precision along each axis, in units of the noise's: (lengthscales, cells, ratios).
        self.precision = 1 / (1 + np.maximum(values, 0)[..., None] * RATIOS**2)
        self.constant = np.log(self.precision).sum(axis=1)[:, None] / 2
        if controls:
            prior = self.log_prior("discrepancy_lengthscale", self.lengthscales).sum(axis=1)
            self.constant = self.constant + prior[:, None, None]
        # These two priors scale with the misfit before calibration.
        names = ["discrepancy_sd"] + ["noise_sd"] * (not case.known)
        self.priors = [self.log_prior(n, self.problem.spread() * np.exp(LOGS)) for n in names]

    def shape(self, theta):
        return np.ravel(self.case.shape(self.x, self.case.index, theta))

    def build(self):
        case = self.case

        def simulate(x, theta):
            y = case.shape(x, case.index, theta[0]) * (theta[1] if case.height else 1)
            return y.ravel() if case.index is None else y.reshape(len(x), -1)

        bounds = {"theta": case.bounds} | ({"height": HEIGHTS} if case.height else {})
        y = simulate(self.x, np.mean([case.bounds, HEIGHTS], axis=1))
        y = np.random.default_rng(0).normal(y, case.noise_sd)
        noise_sd = case.noise_sd if case.known else None
        return pc.calibration_model(
            pc.Simulator(simulate, bounds=bounds, index=case.index),
            pc.FieldData(x=case.x, y=y, index=case.index, noise_sd=noise_sd),
            discrepancy=pc.BasisDiscrepancy(case.basis),
        )

    def covariance(self, lengthscales):
        values = {"discrepancy_sd": np.array(1.0), "discrepancy_lengthscale": lengthscales}
        block = self.layout.moments(values).covariances[0].reshape(len(self.x), -1)
        return self.loading @ np.kron(np.eye(self.layout.terms[0].n_blocks), block) @ self.loading.T

    def log_prior(self, name, values):
        """As a density of the logarithm."""
        return Interpreter([], [pm.logp(self.model[name], values)])()[0] + np.log(values)

    def density_error(self):
        """How far the library's log likelihood is from the one here, at one node."""
        case, model, y = self.case, self.model, self.problem.y
        theta, sd = np.array([np.mean(case.bounds), 1.0]), case.noise_sd
        values = {"theta": theta[: 1 + case.height], "noise_sd": np.array(sd)}
        values["discrepancy_sd"] = np.array(sd * RATIOS[20])
        values["discrepancy_lengthscale"] = self.lengthscales[0]
        density = Interpreter(
            model.free_RVs, [pm.logp(model["y"], model.rvs_to_values[model["y"]])]
        )
        [found] = density(*(values[rv.name] for rv in model.free_RVs))
        normal = stats.norm(0, sd * self.precision[0, :, 20] ** -0.5)
        return abs(found / normal.logpdf((y - self.shape(theta[0])) @ self.axes[0]).sum() - 1)

    def draw_error(self, rng):
        """A discrepancy with a root mean square of 1."""
        unit, count = self.problem.points.unit_x, self.layout.terms[0].n_blocks
        weights, kind = rng.normal(size=(count, 1)) + np.zeros(len(unit)), rng.integers(3)
        for u in unit.T:
            wave = np.sin(rng.uniform(3, 8) * u + rng.uniform(0, 2 * np.pi, (count, 1)))
            weights += rng.normal(size=(count, 1)) * [0 * u, 2 * u - 1, 1.4 * wave][kind]
        error = self.loading @ weights.ravel()
        return error / np.sqrt(np.mean(error**2))

    def trial(self, rng):
        """For each size, whether the interval covers, and its length beside that of plain noise."""
        case, (low, high) = self.case, self.case.bounds
        theta = low + (high - low) * rng.uniform(0.1, 0.9)
        height = rng.uniform(1.2, 2.8) if case.height else 1.0
        exact = self.shape(theta)
        slopes = np.c_[height * (self.shape(theta + 1e-6) - exact) / 1e-6, exact]
        slopes = slopes[:, : 1 + case.height]
        sd = case.noise_sd * np.linalg.inv(slopes.T @ slopes)[0, 0] ** 0.5
        # The truth is an edge, and the nodes crowd about it.
        ends = np.arcsinh((np.array([low, high]) - theta) / sd)
        steps = np.append(np.linspace(ends[0], 0, N_NODES + 1), even(N_NODES + 1, 0, ends[1])[1:])
        edges, middles = theta + sd * np.sinh(steps), (steps[1:] + steps[:-1]) / 2
        shapes = np.array([self.shape(node) for node in theta + sd * np.sinh(middles)]) @ self.axes
        noise, error, results = rng.standard_normal(len(exact)), self.draw_error(rng), []
        for size in SIZES:
            y = height * exact + case.noise_sd * (noise + size * error)
            mass = self.marginal(y, shapes) * np.cosh(middles) * np.diff(steps)
            below = np.append(0, np.cumsum(mass / mass.sum()))
            length = np.ptp(np.interp([0.05, 0.95], below, edges)) / (2 * 1.645 * sd)
            results.append([0.05 < below[N_NODES] < 0.95, length])
        return results

    def marginal(self, y, shapes):
        """Theta's unnormalised density at its nodes. Arrays are (lengthscales, nodes, ratios)."""
        case, problem, data = self.case, self.problem, (y @ self.axes)[:, None]
        misfit = replace(problem, residuals=problem.residuals + y - problem.y).spread()
        squares, total = (data - shapes) ** 2 @ self.precision, self.constant
        if case.height:
            information = shapes**2 @ self.precision
            shift = (data - shapes) * shapes @ self.precision / information
            squares, total = squares - shift**2 * information, total - np.log(information) / 2
        if case.known:
            sd, total = case.noise_sd, total - squares / 2 / case.noise_sd**2
        else:
            free = len(y) - case.height
            sd = np.sqrt(squares / free)
            total = total - free * np.log(sd) + np.interp(np.log(sd / misfit), LOGS, self.priors[1])
        total = total + np.interp(np.log(sd * RATIOS / misfit), LOGS, self.priors[0])
        # The least ratio stands for all below it, where the density of the logarithm falls as 0.6.
        total[..., 0] += np.log(0.5 + 1 / (0.6 * np.log(RATIOS[1] / RATIOS[0])))
        mass = np.exp(total - total.max())
        if case.height:
            low, high = ((end - 1 - shift) * information**0.5 / sd for end in HEIGHTS)
            mass *= special.ndtr(high) - special.ndtr(low)
        return mass.sum(axis=(0, 2))


def main(n_sets=1000):
    columns = "Problem", "Controls, outputs", "Basis", "Noise"
    report = Report(*columns, *map(str, SIZES), "All", "Length at 0")
    error = (0.9 * 0.1 / n_sets) ** 0.5
    for seed, case in enumerate(CASES):
        study, rng = Study(case), np.random.default_rng(seed)
        report.require(study.density_error() < 1e-6, f"{case.name}: the densities differ")
        results = np.array([study.trial(rng) for _ in range(n_sets)])
        covered = results[..., 0].mean(axis=0)
        report.row(
            case.name,
            f"{study.x.shape[1]}, {1 if case.index is None else len(case.index)}",
            case.basis,
            "known" if case.known else "estimated",
            *(f"{100 * share:.0f}" for share in [*covered, covered.mean()]),
            f"{np.median(results[:, 0, 1]):.1f}",
        )
        holds = covered.min() > 0.86 - 2 * error
        report.require(holds or not case.claimed, f"{case.name}: coverage is under 86%")
    print(f"\nPercentages by discrepancy / noise sd, with a standard error of {100 * error:.1f}.")
    report.finish()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
