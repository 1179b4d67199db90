"""The ball drop on 10,082 runs, plain PyMC beside our Op, and how near that Op is to the limit."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import PLAIN, report, sample, seconds_per_call, seconds_per_gradient
from threadpoolctl import threadpool_limits

import pmcalib as pc
from pmcalib.emulators.kriging.gp import KrigingGP
from pmcalib.emulators.kriging.op import Kriging, Pairs, pack_gps
from pmcalib.emulators.maps.placement import Placement
from pmcalib.gp.conditioning import condition
from pmcalib.gp.kernels import MATERN32
from pmcalib.gp.process import Process


def plain_model(emulator, field):
    """The same marginal likelihood with Gaussian kernels, in PyMC's own operations."""
    domain, basis = emulator._core.domain, emulator._core.basis
    points, noise = field._core.locate(domain.controls, domain.index)
    read, site = points.from_outputs(domain.index)[noise.cell], points.site[noise.cell]
    leftover = read @ basis.leftover
    with pm.Model() as model:
        unit = pm.Uniform("theta", 0, 1)
        at = pt.stack([points.unit_x[:, 0], pt.full(points.n_sites, unit)], axis=1)
        mean = read @ basis.mean
        covariance = (site[:, None] == site) * (leftover @ leftover.T) + np.diag(read @ basis.white)
        covariance += pm.HalfCauchy("noise_sd", 1) ** 2 * np.eye(len(site))
        for j, vector in enumerate((read @ basis.vectors).T):
            c = emulator._core.condition(j)
            kernel = pm.gp.cov.ExpQuad(2, ls=1 / (np.sqrt(2) * c.process.rates))
            cross = kernel(at, c.points)
            whitened = cross @ c.inverse.T
            own = kernel(at) + c.process.nugget * np.eye(points.n_sites) - whitened @ whitened.T
            mean += vector * (cross @ c.alpha)[site]
            covariance += np.outer(vector, vector) * c.process.variance * own[site][:, site]
        pm.MvNormal("y", mean, covariance, observed=field._core.y)
    return model


data = pc.datasets.ball_drop(10_082)
run = sample(pc.flagp_model(data.runs, data.field, progressbar=False))
details = f"R-hat {run.r_hat:.3f}"
report(
    "Ball drop, 10,082 runs, per core",
    run.ess_per_second,
    "ESS/s",
    12.6,
    "R FlaGP",
    accuracy=details,
    more_is_better=True,
)

with threadpool_limits(1):
    data = pc.datasets.ball_drop()
    emulator = pc.GPEmulator.fit(data.runs, kernel="gaussian", progressbar=False, **PLAIN)
    models = pc.flagp_model(emulator, data.field), plain_model(emulator, data.field)
    ours, plain = (1e6 * seconds_per_gradient(model) for model in models)
    report("Ball drop, 242 runs: density and gradient", ours, "µs", plain, "plain PyMC")

    rng = np.random.default_rng(0)
    process = Process(MATERN32, 0.0, np.full(11, 0.5), 1e-3)
    component = condition(process, rng.random((1000, 11)), rng.normal(size=1000))
    placement = Placement(np.empty((1, 0)), np.zeros((1, 11)), np.ravel)
    buffer = pack_gps([KrigingGP.with_known_mean(component)] * 12, placement, Pairs.one_output(1))
    theta = rng.random(11)
    save = np.ones(1, int)
    numbers = np.ones(len(buffer))
    ours, limit = (
        1e3 * seconds_per_call(f)
        for f in (lambda: Kriging().run(theta, save, buffer), lambda: numbers @ numbers)
    )
    report(
        "Local-GP Op, 12 x 1000 runs",
        ours,
        "ms",
        limit,
        f"reading its {buffer.nbytes / 1e6:.0f} MB once",
    )
