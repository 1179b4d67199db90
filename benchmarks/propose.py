"""The time of `propose_runs`, for a batch of 20 at 10 parameters and 500 runs."""

import numpy as np
import pymc as pm
from harness import report, stopwatch

import pmcalib as pc

BOUNDS, TIMES = {f"p{i}": (0, 1) for i in range(10)}, np.linspace(0, 1, 100)
MIXING = np.random.default_rng(0).normal(size=(10, 10)) * 2 / 3


def simulate(t):
    u = (np.tanh((t - 0.5) @ MIXING) + t).T[:, :, None]
    return sum(u[k] * np.sin((k + 1) * np.pi * TIMES + u[(k + 1) % 10]) for k in range(10))


if __name__ == "__main__":
    t = pc.latin_hypercube(500, BOUNDS, random_seed=0)
    runs = pc.Ensemble(t=t, y=simulate(t.to_numpy()), index=TIMES, bounds=BOUNDS)
    y = np.random.default_rng(1).normal(simulate(np.full((1, 10), 0.4))[0], 0.02)
    model = pc.flagp_model(runs, pc.FieldData(y=y, index=TIMES, noise_sd=0.02), progressbar=False)
    idata = pm.sample(300, tune=300, chains=2, model=model, random_seed=0, quiet=True)
    with stopwatch() as watch:
        pc.propose_runs(idata, model=model, n_runs=20, random_seed=0)
    report("`propose_runs`, 20 runs at 10 parameters and 500 runs", watch.seconds, "s")
