"""GaSP and S-GaSP beside RobustCalibration 0.5.6 and plain PyMC, and PP-GaSP on many outputs.

Name parts as arguments to run only those: bayarri, scaling, emulator, afterwards.
"""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import (
    report,
    report_afterwards,
    sample,
    seconds_per_gradient,
    stopwatch,
)

import pmcalib as pc
from pmcalib.backend.runtime.serial_blas import one_blas_thread

PEER = "RobustCalibration, stated"
KINDS = {"GaSP": pc.GaSP(), "S-GaSP": pc.SGaSP()}
BAYARRI = pc.datasets.bayarri()


def bayarri_model(discrepancy, field=BAYARRI.field):
    return pc.sgasp_model(BAYARRI.simulator, field, discrepancy=discrepancy, trend="constant")


def plain_model(x, y, scaled):
    """The same model in plain PyMC, with one measurement at each site."""
    n = len(x)
    with pm.Model() as model:
        theta, trend = pm.Uniform("theta", 0, 50), pm.Normal("trend", 0, 100)
        noise = pm.LogNormal("noise_sd", 0, 6)
        terms = pm.Gamma("total", 1.5, 1) * pm.Dirichlet("shares", np.ones(2))
        rate = terms[0] * n / np.ptp(x)
        matrix = pm.gp.cov.Matern52(1, ls_inv=rate)(x[:, None])
        if scaled:
            ridge = n / pt.sqrt(n * np.ptp(x) * rate / terms[1])
            matrix = ridge * pt.linalg.solve(matrix + ridge * pt.eye(n), matrix, assume_a="pos")
        covariance = noise**2 * (matrix / terms[1] + pt.eye(n))
        pm.MvNormal("y", 5 * pt.exp(-theta * x) + trend, covariance, observed=y)
    return model


def measurements(n_sites, replicates):
    x = np.repeat(np.linspace(0.1, 3, n_sites), replicates)
    return x, BAYARRI.reality(x) + np.random.default_rng(0).normal(0, 0.3, len(x))


def bayarri():
    """One run's ESS is good to about 25%, so this pools 16 chains."""
    for name, peer in {"no discrepancy": 2139, "GaSP": 227, "S-GaSP": 151}.items():
        run = sample(bayarri_model(KINDS.get(name)), chains=16)
        divergences = int(run.idata.sample_stats["diverging"].sum())
        note = f"R-hat {run.r_hat:.3f}, {divergences} divergences"
        note += f"; {run.compile_seconds:.1f} s to compile"
        work = f"Bayarri, {name}"
        report(work, run.ess_per_second, "ESS/s", peer, PEER, accuracy=note, more_is_better=True)


def scaling():
    x, y = measurements(400, 1)
    times = {}
    for name, peer in {"GaSP": 5.2, "S-GaSP": 23}.items():
        with one_blas_thread():
            plain = 1e3 * seconds_per_gradient(plain_model(x, y, name != "GaSP"))
            model = bayarri_model(KINDS[name], pc.FieldData(x=x, y=y))
            times[name] = 1e3 * seconds_per_gradient(model)
        work = f"{name}, 400 sites, density and gradient"
        report(work, times[name], "ms", peer, f"{PEER}, no gradient")
        report(work, times[name], "ms", plain, "plain PyMC")
    x, y = measurements(400, 100)
    model = bayarri_model(pc.SGaSP(), pc.FieldData(x=x, y=y))
    with one_blas_thread():
        many = 1e3 * seconds_per_gradient(model)
    report("S-GaSP, 400 sites, 100 replicates each", many, "ms", times["S-GaSP"], "one replicate")


def emulator():
    def simulate(t, grid):
        return np.exp(-3 * t[:, [0]] * grid) * np.sin((2 + 4 * t[:, [1]]) * grid + t[:, [2]])

    bounds = dict.fromkeys("abc", (0, 1))
    t, test = (pc.latin_hypercube(50, bounds, random_seed=seed).to_numpy() for seed in (0, 1))
    seconds = {}
    for outputs in (100, 10_000, 100_000):  # the first only warms the kernels
        grid = np.linspace(0, 1, outputs)
        runs = pc.Ensemble(t=t, y=simulate(t, grid), index=grid, bounds=bounds)
        with stopwatch() as watch:
            fitted = pc.PPGaSPEmulator.fit(runs, progressbar=False)
        seconds[outputs] = watch.seconds
    found = fitted.predict(t=test)
    error = np.abs(found["mean"].values - simulate(test, grid))
    coverage = np.mean(error < 1.96 * found["sd"].values)
    note = f"RMSE {np.sqrt(np.mean(error**2)):.2g}; coverage {coverage:.2f}"
    work = "PP-GaSP fit, 50 runs, 100,000 outputs"
    report(work, seconds[100_000], "s", 10 * seconds[10_000], "ten times 10,000", accuracy=note)


def afterwards():
    drop = pc.datasets.ball_drop()
    studies = {
        "Bayarri S-GaSP": (bayarri_model(pc.SGaSP()), np.linspace(0, 5, 100)),
        "ball-drop FlaGP": (
            pc.flagp_model(drop.runs, drop.field, progressbar=False),
            np.linspace(0.03, 0.3, 100),
        ),
    }
    for name, (model, x) in studies.items():
        report_afterwards(name, model, sample(model), x)


if __name__ == "__main__":
    for part in (bayarri, scaling, emulator, afterwards):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
