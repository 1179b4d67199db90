"""History matching finds regions that are known in closed form, and its waves keep the truth.

python validation/history.py [shapes|waves|outputs ...]
"""

import sys
from pathlib import Path

import numpy as np
from _report import Report
from scipy import signal, stats
from suite.known import PROBLEMS

import pmcalib as pc
from pmcalib.design.history.measures import Measure

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.design.history import shapes as known

N_SEEDS, N_DRAWS, N_TRUTHS, N_WAVES = 3, 1000, 5, 3
SHAPES = [
    (known.ball, 2, 1e-6),
    (known.ball, 10, 1e-6),
    (known.corner, 10, 1e-6),
    (known.tilted_box, 4, 1e-6),
    (known.two_balls, 2, 1e-6),
    (known.two_balls, 10, 1e-6),
    (known.ring, 3, 1e-3),
]


def shapes():
    """Independent uniform draws pass a Kolmogorov-Smirnov distance of 0.043 one time in 20."""
    report = Report("Region", "Parameters", "Volume", "Estimate over truth", "Worst KS distance")
    for make, d, volume in SHAPES:
        shape, ratios, distances = make(d, volume), [], []
        for seed in range(N_SEEDS):
            match = shape.match(random_seed=seed)
            values = shape.statistic(match.sample(N_DRAWS, random_seed=seed).to_numpy())
            ratios.append(match.volume / volume)
            distances.append(stats.kstest(values, "uniform").statistic)
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        report.row(make.__name__, d, f"{volume:g}", spread, f"{max(distances):.3f}")
        report.require(np.allclose(ratios, 1, atol=0.2), f"the volume of {make.__name__} in {d}")
        report.require(max(distances) < 0.08, f"uniform draws from {make.__name__} in {d}")
    return report


def run_waves(problem, seed):
    """The volume after each wave, and the last match. Later runs are given no bounds."""
    count, match, volumes = 10 * len(problem.bounds), None, []
    t = pc.latin_hypercube(count, problem.bounds, log_scale=problem.log, random_seed=seed)
    for _ in range(N_WAVES):
        y, bounds = problem.simulator(t.to_numpy()), None if match else problem.bounds
        runs = pc.Ensemble(t=t, y=y, index=problem.index, bounds=bounds, log_scale=problem.log)
        match = pc.history_match(runs, problem.field(), previous=match, progressbar=False)
        volumes.append(match.volume)
        if not match.volume:
            break
        t = match.sample(count, random_seed=seed, spread=True)
    return volumes + [0] * (N_WAVES - len(volumes)), match


def exact_match(problem):
    """With the simulator itself in the emulator's place."""
    options = {"bounds": problem.bounds, "index": problem.index, "log_scale": problem.log}
    perfect = pc.CustomEmulator(lambda x, t: (problem.simulator(t), 0), **options)
    return pc.history_match(perfect, problem.field(), n_points=500, progressbar=False)


def waves():
    titles = [f"Volume over the simulator's, wave {i + 1}" for i in range(N_WAVES)]
    report = Report("Problem", "Truths kept", "Least of the simulator's region kept", *titles)
    lost = 0
    for name, first in PROBLEMS.items():
        kept, shares, ratios = 0, [], []
        for seed, problem in enumerate(first.variants(N_TRUTHS)):
            (volumes, match), exact = run_waves(problem, seed), exact_match(problem)
            kept += match.implausibility(problem.truth)[0] <= match.cutoff
            if exact.volume:
                shares.append(np.mean(match.implausibility(exact.sample(500, 0)) <= match.cutoff))
                ratios.append(np.divide(volumes, exact.volume))
        medians = (f"{ratio:.3g}" for ratio in np.median(ratios, axis=0))
        report.row(name, f"{kept} of {N_TRUTHS}", f"{min(shares):.0%}", *medians)
        lost += N_TRUTHS - kept
    report.require(lost <= 0.1 * N_TRUTHS * len(PROBLEMS), f"{lost} truths were ruled out")
    return report


def outputs():
    """How often normal errors alone rule out the truth, in 10,000 trials."""
    report = Report("Outputs", "Default", "Maximum at 3", "Default loses", "With correlation 0.9")
    rng = np.random.default_rng(0)
    for count in (1, 10, 25, 60, 300, 1500):
        measure, white = Measure.choose("auto", 3, count), rng.standard_normal((10_000, count))
        shocks = white * np.where(np.arange(count), np.sqrt(1 - 0.9**2), 1)
        sizes = np.abs([white, signal.lfilter([1], [1, -0.9], shocks)])
        lost = (np.sum(sizes > measure.cutoff, axis=2) >= measure.rank).mean(axis=1)
        shares = np.mean(sizes[0].max(axis=1) > 3), *lost
        report.row(count, measure, *(f"{share:.1%}" for share in shares))
        report.require(lost.max() < 0.05, f"the default keeps the truth among {count} outputs")
    return report


if __name__ == "__main__":
    failures = []
    for study in (shapes, waves, outputs):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            last = study()
            failures += last.failures
            print()
    last.failures = failures
    last.finish()
