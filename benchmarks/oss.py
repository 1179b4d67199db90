"""On-site surrogates at the size of the paper's honeycomb seal, on a synthetic simulator.

`python benchmarks/oss.py 30` runs it at 30 sites instead of 292.
"""

import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from harness import (
    PLAIN,
    report,
    report_afterwards,
    sample,
    seconds_per_call,
    seconds_per_gradient,
    stopwatch,
)

import pmcalib as pc
from pmcalib.analysis.posterior import find_calibrations
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.emulators.on_site.op import OnSite, pack_sites
from pmcalib.gp.kernels import GAUSSIAN, MATERN32, MATERN52

N_RUNS, N_CONTROLS, NOISE_SD = 1000, 13, 0.05
BOUNDS = {f"u{k}": (0.0, 1.0) for k in range(1, 5)}
TRUTH = np.array([0.62, 0.35, 0.7, 0.45])


def simulate(x, u):
    """Smooth or wavy by site. A fifth of the sites have jitter, and a seventh have a jump."""
    x, u = x.T, u.T
    y = (1 + x[0]) * np.sin((1 + 5 * x[1] * x[2]) * u[0] + 2 * x[3])
    y += 2 * x[4] * np.exp(-(1 + 2 * x[5]) * u[1]) * (1 + x[6] * u[0])
    y += 0.5 * np.tanh((1 + 4 * x[7]) * (u[2] - x[8])) + 0.4 * (x[9] - 0.3) * u[3] * (1 + u[2])
    y += 0.3 * (x[10] > 0.85) * (u[1] + u[2] > 0.6 + 0.8 * x[4])
    return y + x[10] * x[11] + 0.02 * (x[12] > 0.8) * np.sin(1e4 * (u.T @ [1.0, 1.3, 1.7, 1.9]))


def make_problem(n_sites):
    rng = np.random.default_rng(0)
    controls = {f"x{k}": (0, 1) for k in range(1, N_CONTROLS + 1)}
    sites = pc.latin_hypercube(n_sites, controls, random_seed=rng)
    design = pc.on_site_design(sites, N_RUNS, BOUNDS, random_seed=rng)
    x, t = design[list(controls)], design[list(BOUNDS)]
    # Runs fail in a corner of the parameters, which is larger at some sites.
    risk = t["u1"] * t["u4"] * x["x3"]
    worked = risk < risk.quantile(0.98)
    x, t, s = x[worked], t[worked], sites.to_numpy()
    runs = pc.Ensemble(x=x, t=t, y=simulate(x.to_numpy(), t.to_numpy()), bounds=BOUNDS)
    discrepancy = 0.3 * np.sin(3 * s[:, 10]) + 0.2 * s[:, 11] * s[:, 12]
    y = simulate(s, TRUTH) + discrepancy + rng.normal(0, NOISE_SD, n_sites)
    return runs, pc.FieldData(x=sites, y=y)


def plain_model(emulator, field):
    """The same Schur complement in plain PyMC, batched over the sites, with exact variances."""
    factors, n = emulator._core.factors, len(emulator._core.sites)
    points, alpha = np.zeros((n, N_RUNS, 4)), np.zeros((n, N_RUNS))
    inverse = np.zeros((n, N_RUNS, N_RUNS))
    for j in range(n):
        gp = factors.conditioned(j)
        own = slice(len(gp.alpha))
        points[j, own], alpha[j, own], inverse[j, own, own] = gp.points, gp.alpha, gp.inverse
    code, rates, nugget, variance = (
        np.array([getattr(site.processes[0], name) for site in emulator._core.sites])
        for name in ("code", "rates", "nugget", "variance")
    )
    mean = np.array([site.basis.mean[0] for site in emulator._core.sites])
    scale = np.array([site.basis.vectors[0, 0] for site in emulator._core.sites])
    points, alpha, inverse = (pytensor.shared(a, borrow=True) for a in (points, alpha, inverse))
    code = code[:, None, None]
    with pm.Model() as model:
        u = pt.abs(points - pm.Beta("theta", 2, 2, shape=4)) * rates[:, None]
        s = u * np.where(code == MATERN32, 3**0.5, 5**0.5)
        matern = pt.log1p(s + (code == MATERN52) * s**2 / 3) - s
        k = pt.exp(pt.switch(code == GAUSSIAN, -(u**2), matern).sum(axis=-1))
        v = scale**2 * variance * (1 + nugget - ((inverse @ k[..., None]) ** 2).sum(axis=(1, 2)))
        kernel = pm.gp.cov.ExpQuad(N_CONTROLS, pm.LogNormal("lengthscale", shape=N_CONTROLS))
        cov = pm.HalfNormal("sd") ** 2 * kernel(emulator._core.x)
        cov += pt.diag(v + pm.HalfNormal("noise_sd") ** 2)
        pm.MvNormal("y", mean + scale * (k * alpha).sum(axis=1), cov, observed=field._core.y)
    return model


def exact_buffer(emulator):
    factors, sites = emulator._core.factors, emulator._core.sites
    warps = [site.warp for site in sites for _ in site.processes]
    return pack_sites(factors, range(len(warps)), warps=warps)


def density_error(model, emulator, idata):
    """How far the approximations move the log density between posterior draws."""
    [calibration] = find_calibrations(model).values()
    likelihood, points = calibration.likelihood, calibration.members[0].problem.points
    exact, data = emulator._core.exact_layout(points), likelihood.pack(calibration.y)
    draws, errors = idata.posterior.to_dataset().stack(at=("chain", "draw")), []
    for i in range(0, draws.sizes["at"], 100):
        values = {key: draws[name].isel(at=i).values for key, name in calibration.names.items()}
        values = calibration.fixed | values
        short = likelihood.solve(calibration.vectors(values), data).value[0]
        moments = [layout.moments(values) for layout in (exact, *likelihood.layouts[1:])]
        vectors = calibration.unweighted(values, moments)
        errors.append(short - likelihood.solve(vectors, data).value[0])
    return np.std(errors)


def time_op(model, emulator, theta):
    [calibration] = find_calibrations(model).values()
    factors, moments = emulator._core.factors, calibration.likelihood.layouts[0].moments
    buffer = exact_buffer(emulator)
    at = emulator._core.domain.parameters.encode(theta)
    exact = seconds_per_call(lambda: OnSite().run(at, factors.packed, buffer))
    limit = seconds_per_call(lambda: np.dot(factors.packed, factors.packed))
    report("On-site Op, exact variances", 1e3 * exact, "ms", 1e3 * limit, "reading the factors")
    near = seconds_per_call(lambda: moments({"theta": theta}))
    # An exact mean needs each run's four inputs and its weight, and one exponential.
    exponents = np.linspace(-20, 0, sum(len(y) for *_, y in factors.gps))
    inputs = np.ones(5 * len(exponents))
    limit = seconds_per_call(lambda: (inputs @ inputs, np.exp(exponents)))
    source = "reading the runs, and `np.exp`"
    report("On-site Op, near the posterior", 1e3 * near, "ms", 1e3 * limit, source)


def fit(runs, **options):
    with stopwatch() as watch:
        emulator = pc.OnSiteEmulator.fit(runs, progressbar=False, **options)
    return emulator, watch.seconds


def main(n_sites):
    size = f"{n_sites} sites x {N_RUNS} runs"
    # A tenth of the sites shows how the cost grows, and is as much as plain PyMC can well hold.
    few = max(n_sites // 10, 3)
    few_runs, few_field = make_problem(few)
    few_emulator, few_seconds = fit(few_runs, **PLAIN)[0], fit(few_runs)[1]

    runs, field = make_problem(n_sites)
    emulator, seconds = fit(runs)
    rng = np.random.default_rng(1)
    x, t = emulator.sites.to_numpy().repeat(50, axis=0), rng.random((50 * n_sites, 4))
    found = emulator.predict(x=x, t=t)
    error = found["mean"].to_numpy() - simulate(x, t)
    rmse = np.median(np.sqrt(np.mean(error.reshape(n_sites, -1) ** 2, axis=1)))
    covered = np.mean(np.abs(error) < 1.96 * found["sd"].to_numpy())
    accuracy = f"median site RMSE {rmse:.2g}; coverage {covered:.3f}"
    report(f"On-site fit, {size}", seconds, "s", 900, "the target", accuracy=accuracy)
    report("The same, per site", seconds / n_sites, "s", few_seconds / few, f"at {few} sites")

    with stopwatch() as watch:
        model = pc.oss_model(emulator, field)
    result = sample(model)
    theta = result.idata.posterior["theta"].to_numpy().reshape(-1, 4)
    miss = np.abs(theta.mean(axis=0) - TRUTH) / theta.std(axis=0)
    accuracy = (
        f"R-hat {result.r_hat:.3f}; ESS {result.ess:.0f}; "
        f"{int(result.idata.sample_stats['diverging'].sum())} divergences; "
        f"truth within {miss.max():.1f} sd; "
        f"log density within {density_error(model, emulator, result.idata):.1g} of exact"
    )
    total = watch.seconds + result.compile_seconds + result.seconds
    work = f"On-site full Bayes, {size} ({watch.seconds:.0f} s to build)"
    report(work, total, "s", 900, "the target", accuracy=accuracy)
    report_afterwards("On-site", model, result, emulator.sites[:100])
    with one_blas_thread():
        time_op(model, emulator, theta.mean(axis=0))
        report(f"On-site density and gradient, {size}", 1e3 * seconds_per_gradient(model), "ms")
        ours = seconds_per_gradient(pc.oss_model(few_emulator, few_field))
        plain = seconds_per_gradient(plain_model(few_emulator, few_field))
    report(
        f"The same at {few} sites, published emulator", 1e3 * ours, "ms", 1e3 * plain, "plain PyMC"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 292)
