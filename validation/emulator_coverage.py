"""Each emulator's 95% intervals cover 90 to 99% of hold-out runs of four standard functions.

Name emulators as arguments to study only those.
"""

import sys

import numpy as np
from _functions import FUNCTIONS
from _report import Report
from scipy.stats import qmc

import pmcalib as pc

N_TEST = 400
SITES = np.array([0.1, 0.5, 0.9])
# The class, its options, the runs, and how many designs to average over.
CASES = [
    ("GPEmulator", {}, 40, 8),
    ("GPEmulator", {}, 150, 4),
    ("LocalGPEmulator", {"n_global": 300}, 2000, 2),
    ("LocalGPEmulator", {"algorithm": "paper"}, 2000, 2),
    ("PPGaSPEmulator", {}, 80, 6),
    ("OnSiteEmulator", {}, 80 * len(SITES), 2),
    ("NonseparableEmulator", {}, 80, 4),
]


def ensemble(function, index, unit, rng, on_site):
    """Runs at `unit`. For the on-site emulator the first input is a control at a few sites."""
    if on_site:
        unit[:, 0] = np.resize(SITES, len(unit))
    t, x = (unit[:, 1:], unit[:, 0]) if on_site else (unit, None)
    bounds = {f"t{i}": (0, 1) for i in range(t.shape[1])}
    return pc.Ensemble(t=t, x=x, y=function(unit, rng), index=index, bounds=bounds)


def score(kind, options, n_runs, problem, seed):
    """Hold-out coverage, RMSE as a share of the output's sd, and leave-one-out coverage."""
    (function, inputs, index), rng = problem, np.random.default_rng(seed)
    designs = qmc.LatinHypercube(inputs, rng=rng).random(n_runs), rng.random((N_TEST, inputs))
    runs, test = (ensemble(function, index, u, rng, kind == "OnSiteEmulator") for u in designs)
    emulator = getattr(pc, kind).fit(runs, random_seed=rng, progressbar=False, **options)
    held_out, own = (pc.cross_validate(emulator, r, max_runs=N_TEST) for r in (test, runs))
    spread = np.sqrt(test.y.var(axis=0).mean())
    return [float(value) for value in (held_out.coverage, held_out.rmse / spread, own.coverage)]


def main(names):
    report = Report("Emulator", "Runs", "Designs", *FUNCTIONS)
    for kind, options, n_runs, n_designs in CASES:
        if names and kind not in names:
            continue
        title, cells = ", ".join([kind, *(f"{k}={v!r}" for k, v in options.items())]), []
        for name, problem in FUNCTIONS.items():
            scores = [score(kind, options, n_runs, problem, seed) for seed in range(n_designs)]
            coverage, error, own = np.mean(scores, axis=0)
            cells.append(f"**{coverage:.1%}** ({own:.1%}); {error:.2g}")
            claim = f"{title}, {n_runs} runs, covers {coverage:.1%} of {name}"
            report.require(0.9 <= coverage <= 0.99, claim)
        report.row(title, n_runs, n_designs, *cells)
    print("\nEach cell: hold-out coverage (leave-one-out coverage); hold-out RMSE / output sd.")
    report.finish()


if __name__ == "__main__":
    main(sys.argv[1:])
