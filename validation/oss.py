"""On the on-site test problem, the posterior covers the truth and the sites beat a stationary GP.

Each data set has its own sites, runs and noise, and its own `oss_model` with every default. The
posterior comes from adaptive importance sampling about the start that the chains would get, so
nothing is compiled, and a search that ends in a false mode counts as a miss.
"""

import warnings

import numpy as np
from _report import Report
from scipy import special, stats

import pmcalib as pc
from pmcalib.datasets.oss import fragile_wave
from pmcalib.inference.flat import FlatPosterior

N_SETS, N_COMPARED = 40, 5


def ranks(model, truth, rng):
    """The posterior mass below the truth for each parameter, and the effective sample size."""
    objective = FlatPosterior(model, jacobian=True)
    centre, shape = objective.centre, 2 * np.eye(len(objective.centre))
    for size in (500, 500, 1500):
        proposal = stats.multivariate_t(centre, shape, df=4)
        z = proposal.rvs(size, random_state=rng)
        weights = special.softmax([-objective(point)[0] for point in z] - proposal.logpdf(z))
        centre, shape = weights @ z, 0.8 * np.cov(z.T, aweights=weights) + 0.2 * shape
    theta = objective.evaluator([model["theta"]])
    return weights @ [theta(point)[0] < truth for point in z], 1 / np.sum(weights**2)


def site_errors(data, on_site, rng):
    """The median over sites of the hold-out RMSE: on-site, then of two GPs on 500 runs."""
    bounds = data.runs.bounds
    design = pc.latin_hypercube(500, {"x": (0, 1)} | bounds, random_seed=rng)
    test = pc.on_site_design(on_site.sites, 1000, bounds, random_seed=rng)
    design, test = (d.assign(y=fragile_wave(*d.to_numpy().T)).dropna() for d in (design, test))
    runs = pc.Ensemble(x=design[["x"]], t=design[list(bounds)], y=design["y"], bounds=bounds)
    errors = []
    plain = dict.fromkeys(["transform", "warp", "align"])
    for emulator in (
        on_site,
        *(pc.GPEmulator.fit(runs, progressbar=False, **o) for o in (plain, {})),
    ):
        mean = emulator.predict(x=test[["x"]], t=test[list(bounds)])["mean"].to_numpy()
        errors.append(((mean - test["y"]) ** 2).groupby(test["x"]).mean().pow(0.5).median())
    return errors


def main():
    covered, sizes, errors, n_warned = [], [], [], 0
    for seed in range(N_SETS):
        data, rng = pc.datasets.on_site_problem(random_seed=seed), np.random.default_rng([1, seed])
        emulator = pc.OnSiteEmulator.fit(data.runs, progressbar=False)
        if seed < N_COMPARED:
            errors.append(site_errors(data, emulator, rng))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            model = pc.oss_model(emulator, data.field)
        if any("separate modes" in str(warning.message) for warning in caught):
            n_warned += 1
            continue
        rank, size = ranks(model, list(data.theta.values()), rng)
        covered.append(np.abs(rank - 0.5) < 0.475)
        sizes.append(size)

    report, coverage = Report("Measure", "Result"), np.mean(covered, axis=0)
    ours, theirs, adapted = np.transpose(errors)
    ratio = theirs / ours
    report.row("Data sets, and those set aside for separate modes", f"{N_SETS}, {n_warned}")
    report.row("Coverage of 95% intervals for u1, u2", ", ".join(f"{c:.0%}" for c in coverage))
    report.row("Least effective sample size", f"{min(sizes):.0f}")
    report.row(f"Median site RMSE, mean of {N_COMPARED} data sets", f"{ours.mean():.2g}")
    report.row("The same for a stationary global GP on 500 runs", f"{theirs.mean():.2g}")
    report.row("Their ratio in each data set", ", ".join(f"{r:.0f}" for r in ratio))
    report.row("The same for a default `GPEmulator`", f"{adapted.mean():.2g}")
    # With true coverage of 95%, fewer than 34 of 40 has a chance of 0.3%.
    report.require(coverage.min() >= 0.85, f"the intervals cover {coverage.min():.0%}")
    report.require(n_warned <= N_SETS / 10, f"{n_warned} posteriors have separate modes")
    report.require(np.median(ratio) >= 10, f"the sites gain only {np.median(ratio):.1f} times")
    report.finish()


if __name__ == "__main__":
    main()
