"""A GP discrepancy at many field sites: beside gpboost, as the sites grow, and from end to end.

Name parts as arguments to run only those: peer, growth, calibration, emulator. A number among them
replaces the 20,000 sites.
"""

import sys

import numpy as np
from harness import report, sample, seconds_per_call, seconds_per_gradient, stopwatch

import pmcalib as pc
from pmcalib.backend.runtime.serial_blas import one_blas_thread

BOUNDS, THETA, NOISE = {"a": (0, 2), "b": (0, 1.5)}, np.array([1.0, 0.5]), 0.05
SITES = next((int(word) for word in sys.argv[1:] if word.isdigit()), 20_000)


def function(x, theta):
    return theta[..., 0] * np.sin(4 * x[:, 0]) + np.exp(theta[..., 1] * x[:, -1])


def reality(x, waves=1):
    return function(x, THETA) + 0.3 * np.sin(5 * waves * x[:, 0]) * np.cos(2 * waves * x[:, -1])


def build(n, controls=2, waves=1, kind=pc.GaSP, source=None):
    """The model, its data and the seconds that it took. More `waves` need more knots."""
    rng = np.random.default_rng(0)
    x = rng.random((n, controls))
    y = reality(x, waves) + rng.normal(0, NOISE, n)
    source = source or pc.Simulator(function, bounds=BOUNDS)
    with stopwatch() as watch:
        model = pc.calibration_model(source, pc.FieldData(x=x, y=y), discrepancy=kind())
    return model, x, y, watch.seconds


def knots(model):
    return f"{model['y'].owner.op.likelihood.cores.largest_group} knots"


def peer():
    """Each density is set beside the exact one on 2000 sites, at the same parameters."""
    import gpboost
    from scipy import stats

    from pmcalib.gp.kernels import MATERN52, correlation

    # gpboost's Matérn kernel is radial and ours a product, which agree for one control.
    for n, controls in (min(SITES, 2000), 1), (SITES, 1), (SITES, 2):
        model, x, y, _ = build(n, controls)
        calibration, lengthscales = model["y"].owner.op.calibration, np.full(controls, 0.5)
        values = {"theta": THETA, "noise_sd": np.array(NOISE), "discrepancy_sd": np.array(0.3)}
        values["discrepancy_lengthscale"] = lengthscales
        likelihood, residual = calibration.likelihood, y - function(x, THETA)
        other = gpboost.GPModel(
            gp_coords=x,
            cov_function="matern",
            cov_fct_shape=2.5,
            gp_approx="vecchia",
            num_neighbors=30,
            num_parallel_threads=1,
        )

        def ours(c=calibration, values=values, buffer=likelihood.pack(y)):  # noqa: B008
            return c.likelihood.log_density(c.vectors(values), buffer)

        def theirs(other=other, residual=residual):
            return -other.neg_log_likelihood(cov_pars=np.array([NOISE**2, 0.3**2, 0.5]), y=residual)

        accuracy = knots(model)
        if controls == 1 and n <= 2000:
            matrix = 0.3**2 * correlation(MATERN52, 1 / lengthscales, x, x) + NOISE**2 * np.eye(n)
            root = stats.Covariance.from_cholesky(np.linalg.cholesky(matrix))
            exact = stats.multivariate_normal(cov=root).logpdf(residual)
            accuracy += f"; off by {ours() - exact:.2g}, and gpboost by {theirs() - exact:.2g}"
        with one_blas_thread():
            times = [1e3 * seconds_per_call(own) for own in (ours, theirs)]
        work = f"{n} sites, {controls} controls: density"
        report(work, times[0], "ms", times[1], "gpboost, 30 neighbours", accuracy=accuracy)


def growth():
    cases = [(n, 2, 1, pc.GaSP) for n in (400, SITES // 10, SITES, 3 * SITES)]
    cases += [(SITES, 2, 1, pc.SGaSP), (SITES, 2, 3, pc.GaSP), (SITES, 5, 1, pc.GaSP)]
    for n, controls, waves, kind in cases:
        model, _, _, seconds = build(n, controls, waves, kind)
        work = f"{n} sites, {controls} controls, {kind.__name__}" + ", finer" * (waves > 1)
        accuracy = f"{knots(model)}; built in {seconds:.0f} s"
        report(
            f"{work}: density and gradient",
            1e3 * seconds_per_gradient(model),
            "ms",
            accuracy=accuracy,
        )


def calibration(source=None, name="simulator"):
    import arviz as az

    model, _, _, seconds = build(SITES, source=source)
    work, options = f"{SITES} sites, {name}", {"model": model, "progressbar": False}
    report(f"{work}: build", seconds, "s", accuracy=knots(model))
    with stopwatch() as watch:
        idata = sample(model).idata
    rhat, ess = (own(idata).data_vars for own in (az.rhat, az.ess))
    worst = max(v.max().item() for v in rhat.values()), min(v.min().item() for v in ess.values())
    report(
        f"{work}: `pm.sample`",
        watch.seconds,
        "s",
        accuracy="R-hat {:.3f}, ESS {:.0f}".format(*worst),
    )
    x = np.random.default_rng(1).random((500, 2))
    with stopwatch() as watch:
        draws = pc.predict(idata, x=x, random_seed=0, **options)["reality"]
    low, high = draws.quantile([0.05, 0.95], ["chain", "draw"]).to_numpy()
    covered = np.mean((low < reality(x)) & (reality(x) < high))
    report(
        f"{work}: `predict` at 500",
        watch.seconds,
        "s",
        accuracy=f"90% intervals cover {covered:.2f}",
    )
    with stopwatch() as watch:
        pc.compute_log_likelihood(idata, **options)
    report(f"{work}: log-likelihood", watch.seconds, "s")
    with stopwatch() as watch:
        found = pc.diagnose(idata, model=model)
    report(
        f"{work}: `diagnose`", watch.seconds, "s", accuracy=" ".join(f.code for f in found.findings)
    )


def emulator():
    design = np.random.default_rng(2).random((150, 4)) * [1, 1, 2, 1.5]
    x, t = design[:, :2], design[:, 2:]
    runs = pc.Ensemble(x=x, t=t, y=function(x, t), bounds=BOUNDS)
    calibration(pc.GPEmulator.fit(runs), "emulator")


if __name__ == "__main__":
    parts = peer, growth, calibration, emulator
    for part in [own for own in parts if own.__name__ in sys.argv] or parts:
        part()
