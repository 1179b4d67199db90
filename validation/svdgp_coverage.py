"""With an emulator and a real discrepancy in the basis's span, 90% intervals cover at least 80%.

Each case is compiled once, with the default priors as sized for a typical data set, and NUTS then
runs on each new set. The discrepancies are not draws from those priors: their weights are constant
or linear in the control input, and their size is log-uniform. The last case has no claim. It shows
what happens when the discrepancy is too faint for the data to reveal. Name cases as arguments to
study only those.
"""

import sys

import numpy as np
import xarray as xr
from _compiled import Refitter
from _report import Report
from scipy.stats import qmc

import pmcalib as pc
from pmcalib.datasets.flagp import fall_time

NOISE_SD, N_PREDICTED = 0.05, 25


class BallDrop:
    name, options, n_sets = "Ball drop, fixed", {"hyperparameters": "fixed", "n_basis": 2}, 200
    bounds, controls, n_runs = {"C": (0.05, 0.15)}, (0.025, 0.3), 98
    sites, grid, measured = np.linspace(0.05, 0.25, 5), np.arange(1.0, 26), [4, 9, 14, 19]
    vectors = np.column_stack([np.ones(25), grid / 25])

    def simulate(self, x, t):
        return fall_time(self.grid, x, t[..., 0])


class Decay:
    name, options, n_sets = "Decay, joint", {"n_basis": 3}, 80
    bounds, controls, n_runs = {"height": (2.0, 6.0), "rate": (0.5, 2.5)}, (0.0, 1.0), 24
    sites, grid, measured = np.linspace(0.1, 0.9, 4), np.linspace(0, 1, 19), np.arange(0, 19, 2)
    vectors = np.exp(-(((grid[:, None] - np.linspace(0, 1, 5)) / 0.25) ** 2) / 2)

    def simulate(self, x, t):
        return t[..., :1] * np.exp(-t[..., 1:] * self.grid * (0.5 + x[:, None]))


def draw_problem(case, sizes, rng):
    """The true theta, reality at the sites, and its measurements."""
    low, high = np.transpose(list(case.bounds.values()))
    theta = low + (high - low) * rng.uniform(0.1, 0.9, len(low))
    level, slope = rng.normal(size=(2, case.vectors.shape[1]))
    ramp = rng.integers(2) * np.linspace(-1, 1, len(case.sites))[:, None]
    error = (level + ramp * slope) @ case.vectors.T
    error *= NOISE_SD * np.exp(rng.uniform(*np.log(sizes))) / np.sqrt(np.mean(error**2))
    reality = case.simulate(case.sites, theta) + error
    return theta, reality, rng.normal(reality[:, case.measured], NOISE_SD)


def build(case, y):
    limits = np.transpose([case.controls, *case.bounds.values()])
    design = qmc.scale(qmc.LatinHypercube(limits.shape[1], rng=0).random(case.n_runs), *limits)
    x, t = design[:, 0], design[:, 1:]
    runs = pc.Ensemble(x=x, t=t, y=case.simulate(x, t), index=case.grid, bounds=case.bounds)
    field = pc.FieldData(x=case.sites, y=y, index=case.grid[case.measured])
    discrepancy = pc.BasisDiscrepancy(case.vectors)
    return pc.svdgp_model(runs, field, discrepancy=discrepancy, progressbar=False, **case.options)


def compile_sampler(case):
    """A function from measurements and a seed to a posterior."""
    typical = case.simulate(case.sites, np.mean(list(case.bounds.values()), axis=1))
    y = np.random.default_rng(0).normal(typical[:, case.measured], 2 * NOISE_SD)
    refitter = Refitter(build(case, y))

    def sample(y, seed):
        trace = refitter.sample(y, draws=600, tune=300, seed=seed + 1)
        return xr.DataTree.from_dict({"posterior": trace["posterior"].to_dataset()})

    return sample


def covers(draws, truth):
    low, high = draws.quantile([0.05, 0.95], ("chain", "draw")).to_numpy()
    return np.mean((low < truth) & (truth < high))


CASES = {
    "fixed": (BallDrop(), (2, 10)),
    "joint": (Decay(), (2, 10)),
    "faint": (BallDrop(), (0.4, 2)),
}


def main(names):
    columns = "Data sets", "Theta covered", f"Reality covered, first {N_PREDICTED} sets"
    report, samplers = Report("Case", "Discrepancy / noise sd", *columns), {}
    for case, sizes in (CASES[name] for name in names or CASES):
        if case.name not in samplers:
            samplers[case.name] = compile_sampler(case)
        theta_hits, reality_hits = [], []
        for seed in range(case.n_sets):
            theta, reality, y = draw_problem(case, sizes, np.random.default_rng(seed))
            idata = samplers[case.name](y, seed)
            theta_hits.append(covers(idata.posterior["theta"], theta))
            if seed < N_PREDICTED:
                options = {"draws": 300, "random_seed": seed, "progressbar": False}
                found = pc.predict(idata, model=build(case, y), **options)
                reality_hits.append(covers(found["reality"], reality))
        shares = np.mean(theta_hits), np.mean(reality_hits)
        report.row(case.name, "{} to {}".format(*sizes), case.n_sets, *(f"{s:.2f}" for s in shares))
        report.require(sizes[0] < 1 or min(shares) >= 0.8, f"{case.name}: coverage is under 80%")
    report.finish()


if __name__ == "__main__":
    main(sys.argv[1:])
