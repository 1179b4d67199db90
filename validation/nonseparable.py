"""Section 4.1 of Zhang et al. (2015): equation 16 against its two separable rivals.

The paper has one design and 100 test points. We take 20 designs and 4000 test points, since a
mean squared error at 100 points hangs on the one or two that are nearest to the cusp.
"""

import numpy as np
from _report import Report
from scipy.stats import qmc

import pmcalib as pc

N_DESIGNS = 20
BOUNDS = {"x1": (-6, 6), "x2": (-6, 6)}
EQUATION_16 = {"kernel": "input_time", "time": "x2", "smoothness": np.inf}
KERNELS = {
    "nonseparable": EQUATION_16,
    "separable": EQUATION_16 | {"separable": True},
    "squared exponential": {"kernel": "squared_exponential"},
}
# Table 1's a, c, alpha and beta for the nonseparable kernel, and each kernel's MSPE.
ESTIMATES = {200: (3.728, 4.633, 1.0, 0.641), 500: (2.693, 2.314, 0.99, 0.721)}
TABLE_1 = {200: (1.67e-5, 3.67e-5, 3.88e-5), 500: (4.28e-7, 1.57e-6, 9.58e-6)}


def sample(count, rng):
    t = 12 * qmc.LatinHypercube(2, rng=rng).random(count) - 6
    return t, t[:, 0] * np.exp(-np.hypot(*t.T))


def study(count, seed):
    """Each kernel's error at all test points and at the first 100, and the interaction."""
    rng = np.random.default_rng([count, seed])
    t, y = sample(count, rng)
    runs, tests = pc.Ensemble(t=t, y=y, bounds=BOUNDS), [sample(n, rng) for n in (4000, 100)]
    a, c, alpha, beta = ESTIMATES[count]
    given = {"lengthscale": [a ** (0.5 / alpha), c**0.5], "exponent": alpha, "interaction": beta}
    # Table 1's estimates match a fit in which x1 acts as time, although the text says x2.
    theirs = EQUATION_16 | {"time": "x1", "hyperparameters": given}
    fits = [
        pc.NonseparableEmulator.fit(runs, nugget=1e-6, progressbar=False, **options)
        for options in [*KERNELS.values(), theirs]
    ]
    errors = [[np.mean((fit.predict(t=t)["mean"].data - y) ** 2) for fit in fits] for t, y in tests]
    return *errors, float(fits[0].hyperparameters["interaction"])


def main():
    report = Report(
        "Runs",
        "Kernel",
        "Median MSPE",
        "At 100 points (10% to 90%)",
        "Table 1",
        "Nonseparable wins",
    )
    for count, paper in TABLE_1.items():
        found = [study(count, seed) for seed in range(N_DESIGNS)]
        errors, few, interaction = map(np.array, zip(*found, strict=True))
        median = np.median(errors, axis=0)
        for k, name in enumerate(KERNELS):
            wins = int(np.sum(errors[:, 0] < errors[:, k]))
            low, middle, high = np.quantile(few[:, k], [0.1, 0.5, 0.9])
            report.row(
                count,
                name if k else f"{name}, interaction {np.median(interaction):.2f}",
                f"{median[k]:.1e}",
                f"{middle:.1e} ({low:.1e} to {high:.1e})",
                f"{paper[k]:.1e}",
                f"{wins} of {N_DESIGNS}" if k else "",
            )
            if k:
                better = median[0] < median[k] and wins > N_DESIGNS / 2
                report.require(better, f"nonseparable beats {name} at {count} runs")
        report.row(count, "nonseparable, Table 1's estimates", f"{median[-1]:.1e}", "", "", "")
        report.require(median[0] < 10 * paper[0], f"MSPE of the order of Table 1 at {count} runs")
    report.finish()


if __name__ == "__main__":
    main()
