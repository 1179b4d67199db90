"""Runs with gaps lose little, and runs with noise give intervals that cover.

python validation/imperfect_runs.py gaps [known|development|held_out|NAME ...]
python validation/imperfect_runs.py noise [--fits N]

Gaps: each posterior's width over that from complete runs, by importance sampling. Noise: how often
95% intervals hold the truth, over new runs and new truths, with the posterior on a grid.
"""

import argparse
from dataclasses import replace
from itertools import product

import numpy as np
from _importance import importance_sample
from _report import Report
from scipy.stats import qmc
from suite.problem import compare
from unseen import GROUPS, LEAST_WIDENING, MOST_SHIFT, PROBLEMS

import pmcalib as pc
from pmcalib.backend.runtime.facade import core

MOST_LOSS, LEAST_COVERAGE = 1.25, 0.88
DEFAULT_PROBLEMS = ["known", "reactor", "outbreak", "warming"]


def with_gaps(problem, pattern):
    """Its runs with 2% of their values lost, or with half of them stopping in their last third."""
    (x, t, y), rng = problem.runs, np.random.default_rng(1)
    (n, outputs), length = y.shape, len(problem.index)
    ends = np.where(rng.permutation(n) < n // 2, rng.integers(2 * length // 3, length, n), length)
    lost = {
        "complete": False,
        "scattered": rng.random(y.shape) < 0.02,
        "stopped": np.arange(outputs) % length >= ends[:, None],
    }[pattern]
    return pc.Ensemble(
        t=t,
        x=problem._named(x),
        y=problem._shaped(np.where(lost, np.nan, y)),
        index=problem.index,
        bounds=problem.bounds,
        keep_partial=True,
    )


def gaps(names):
    report = Report("Problem", "Runs", "Widening", "Over complete", "Shift")
    for name in dict.fromkeys(name for given in names for name in GROUPS.get(given, [given])):
        if (problem := PROBLEMS[name]).index is None:
            continue
        exact, widths = problem.exact(1500), {}
        for pattern in ("complete", "scattered", "stopped"):
            emulator = pc.LocalGPEmulator.fit(with_gaps(problem, pattern), progressbar=False)
            model = pc.flagp_model(emulator, problem.field(), priors=problem.priors())
            points, weights, *_ = importance_sample(problem, model, exact)
            widths[pattern], shift = compare(points, exact, weights)
            loss, case = widths[pattern] / widths["complete"], f"{name}, {pattern},"
            report.row(name, pattern, *(f"{v:.2f}" for v in (widths[pattern], loss, shift)))
            report.require(loss <= MOST_LOSS, f"{case} is {loss:.2f} times as wide")
            report.require(widths[pattern] >= LEAST_WIDENING, f"{case} is too narrow")
            report.require(shift <= MOST_SHIFT, f"{case} has a shift of {shift:.2f}")
    report.finish()


TIMES, SITES = np.linspace(0.1, 3, 20), np.linspace(0.05, 0.95, 8)[:, None]
N_INPUTS, N_TRUTHS, GRID = 80, 50, 32


class Scalar:
    """One output at eight sites, with additive noise."""

    index, sites, field_sd = None, SITES, 0.05

    @staticmethod
    def mean(x, t):
        return (1 + t[:, :1]) * np.sin(3 * x + t[:, 1:]) + t[:, 1:] * x

    def run(self, x, t, size, rng):
        """Noisy outputs and their sd."""
        sd = 0.15 * size
        return self.mean(x, t) + sd * rng.standard_normal(sd.shape), sd


class Curve:
    """A decay with skewed relative noise, of which a third is common to the whole curve."""

    index, sites, field_sd = TIMES, np.empty((1, 0)), 0.04

    @staticmethod
    def mean(x, t):
        return (1 + t[:, :1]) * np.exp(-(0.3 + t[:, 1:]) * TIMES)

    def run(self, x, t, size, rng):
        mean, share = self.mean(x, t), 0.12 * size
        common, own = rng.standard_normal((len(t), 1)), rng.standard_normal(mean.shape)
        logs = share * (common + np.sqrt(2) * own) / np.sqrt(3) - share**2 / 2
        return mean * np.exp(logs), mean * np.sqrt(np.expm1(share**2))


class Shares:
    """The share of successes in some trials, whose sd comes from that share and so may be 0."""

    index, sites, field_sd = None, SITES, 0.03

    @staticmethod
    def mean(x, t):
        return 1 / (1 + np.exp((3 + 4 * t[:, 1:]) * (0.2 + 0.6 * t[:, :1] - x)))

    def run(self, x, t, size, rng):
        trials = np.round(30 / size**2).astype(int)
        share = rng.binomial(trials, self.mean(x, t)) / trials
        return share, np.sqrt(share * (1 - share) / trials)


def dense(layout, theta):
    """The mean and covariance of a layout's cells."""
    moments, total = layout.moments({"theta": theta}), 0.0
    moving = iter(moments.loadings)
    for term, blocks in zip(layout.terms, moments.covariances, strict=True):
        loadings = None if term.inner is None else np.ravel(next(moving))[None]
        root = term.spread(np.eye(term.n_latent), loadings).reshape(-1, term.n_blocks, term.size)
        blocks = np.reshape(blocks, (-1, term.size, term.size))
        total = total + np.sum(root.swapaxes(0, 1) @ blocks @ root.transpose(1, 2, 0), axis=0)
    if layout.white is not None:
        scale = moments.white_scale
        total = total + np.diag(layout.white @ (np.ones(1) if scale is None else scale))
    return layout.mean(moments), total


def one_fit(simulator, varies, given, rng):
    """For each meaning of reality: theta's coverage and sd, and the predictions' coverage."""
    k = simulator.sites.shape[1]

    def run(x, t):
        return simulator.run(x, t, np.exp(varies * 2 * (t[:, :1] - 0.5)), rng)

    unit = qmc.LatinHypercube(k + 2, rng=rng).random(N_INPUTS // (2 if "rep" in given else 1))
    x, t = np.hsplit(np.repeat(unit, 4 if "rep" in given else 1, axis=0), [k])
    y, sd = (values if simulator.index is not None else values[:, 0] for values in run(x, t))
    runs = pc.Ensemble(
        t=t,
        x=x if k else None,
        y=y,
        index=simulator.index,
        y_sd=sd if "y_sd" in given else None,
        reality="mean",
        bounds={"a": (0, 1), "b": (0, 1)},
    )
    fitted = core(pc.GPEmulator.fit(runs, random_seed=rng, progressbar=False))
    n_sites, axis = len(simulator.sites), (np.arange(GRID) + 0.5) / GRID
    grid, truths = np.array(list(product(axis, axis))), rng.random((N_TRUTHS, 2))
    at = np.tile(simulator.sites, (N_TRUTHS, 1)), np.repeat(truths, n_sites, axis=0)
    blank = np.zeros(n_sites if k else (1, len(TIMES)))
    field = pc.FieldData(y=blank, x=simulator.sites if k else None, index=simulator.index)
    points, results = core(field).locate(fitted.domain.controls, fitted.domain.index)[0], {}
    for reality, real in {"mean": simulator.mean(*at), "run": run(*at)[0]}.items():
        # The fit is the same under both meanings.
        emulator = replace(fitted, maps=replace(fitted.maps, reality=reality))
        layout = emulator.exact_layout(points)
        means, covariances = map(np.array, zip(*(dense(layout, g) for g in grid), strict=True))
        roots = np.linalg.cholesky(covariances + simulator.field_sd**2 * np.eye(len(points)))
        data = real.reshape(N_TRUTHS, -1)
        data = data + simulator.field_sd * rng.standard_normal(data.shape)
        squares = np.sum(np.linalg.solve(roots, data.T - means[..., None]) ** 2, axis=1)
        logs = -squares / 2 - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)[:, None]
        weights = np.exp(logs - logs.max(axis=0))
        weights /= weights.sum(axis=0)
        below = np.clip((truths[None] - grid[:, None]) * GRID + 0.5, 0, 1)
        ranks = np.sum(weights[..., None] * below, axis=0)
        width = np.sqrt(weights.T @ grid**2 - (weights.T @ grid) ** 2).mean()
        mean, variance = emulator.predict(*at)
        covered = np.abs(real - mean) <= 1.96 * np.sqrt(variance)
        results[reality] = np.mean(np.abs(ranks - 0.5) <= 0.475), width, covered.mean()
    return results


def noise(n_fits):
    columns = [f"{r}: {c}" for r in ("Mean", "Run") for c in ("theta", "sd", "predictions")]
    report = Report("Simulator", "Noise", "Given", *columns)
    givens = ("y_sd", "replicates", "y_sd, replicates", "nothing")
    for simulator, varies, given in product([Scalar(), Curve(), Shares()], (False, True), givens):
        rngs = np.random.default_rng(7).spawn(n_fits)
        fits = [one_fit(simulator, varies, given, rng) for rng in rngs]
        found = np.mean([[*fit["mean"], *fit["run"]] for fit in fits], axis=0)
        case = type(simulator).__name__.lower(), "varies" if varies else "constant", given
        report.row(*case, *(f"{value:.3f}" for value in found))
        least = found[[0, 2, 3, 5]].min()
        report.require(least >= LEAST_COVERAGE, f"{', '.join(case)} covers only {least:.2f}")
    report.finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", nargs="?", choices=["gaps", "noise"], help="the default is both")
    parser.add_argument("names", nargs="*", default=DEFAULT_PROBLEMS, help="groups or problems")
    parser.add_argument("--fits", type=int, default=8, help="ensembles for each kind of noise")
    arguments = parser.parse_args()
    if arguments.study != "noise":
        gaps(arguments.names)
    if arguments.study != "gaps":
        noise(arguments.fits)
