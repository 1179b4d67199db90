"""The SVDGP on SEPIA's 98-run ball drop, and with fixed hyperparameters on Al-5083.

Name `gradient`, `ball_drop` or `al5083` to run only that part.
"""

import itertools
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from harness import report, sample, seconds_per_gradient, stopwatch

import pmcalib as pc
from pmcalib.backend.runtime.serial_blas import one_blas_thread

sys.path.append(str(Path(__file__).parents[1] / "validation"))
from _sepia import DATA, DISTANCE, RUNS, build, compare

# SEPIA 1.2 on one thread, without and with the discrepancy.
SEPIA_ESS_PER_SECOND = 33, 24


def plain_model():
    """The paper's model in plain PyMC, with the same factorisation by component."""
    y, field = RUNS.y, DATA["field"]
    mean, scale = y.mean(axis=0), np.sqrt(y.var(axis=0).mean())
    left, values, right = np.linalg.svd((y - mean) / scale, full_matrices=False)
    n, sites, at = len(y), len(field["R"]), np.searchsorted(DISTANCE, field["distance"])
    weights, vectors = left.T[:2] * np.sqrt(n), right[:2] * values[:2, None] / np.sqrt(n)
    design = np.column_stack([RUNS.x, RUNS.t])
    widths = np.ptp(design, axis=0)
    with pm.Model() as model:
        theta, noise = pm.Uniform("theta", 0.05, 0.15), pm.HalfCauchy("noise_sd", 0.5)
        precision = pm.Gamma("precision", 5, 5, shape=2)
        rho = pm.Beta("rho", 1, 0.1, shape=(2, 2))
        nugget = 1 / pt.expm1(pm.Gamma("nugget", 3, 0.3, shape=2)) + 1e-8
        spare, squares = n * (y.shape[1] - 2), np.sum(values[2:] ** 2)
        truncation = pm.Gamma("truncation", 1 + spare / 2, squares / spare + squares / 2)
        points = (
            pt.concatenate([design, pt.stack([field["R"], pt.full((sites,), theta)], 1)]) / widths
        )
        gaps, centre, covariance = (points[:, None] - points) ** 2, np.tile(mean[at], sites), 0
        for j, vector in enumerate(vectors):
            prior = pt.exp(4 * (gaps * pt.log(rho[j])).sum(-1)) + nugget[j] * np.eye(n + sites)
            prior /= precision[j]
            factor = pt.linalg.cholesky(prior[:n, :n] + np.eye(n) / (truncation * vector @ vector))
            pm.MvNormal(f"weights{j}", 0, chol=factor, observed=weights[j])
            cross = pt.linalg.solve_triangular(factor, prior[:n, n:], lower=True)
            loading = np.kron(np.eye(sites), scale * vector[at, None])
            solved = pt.linalg.solve_triangular(factor, weights[j], lower=True)
            centre = centre + loading @ (solved @ cross)
            covariance += loading @ (prior[n:, n:] - cross.T @ cross) @ loading.T
        covariance += noise**2 * np.eye(np.size(field["y"]))
        pm.MvNormal("y", centre, covariance, observed=np.ravel(field["y"]))
    return model


def gradient():
    with one_blas_thread():
        ours, plain = map(seconds_per_gradient, [build("joint", False)[0], plain_model()])
    work = "SVDGP, 98-run ball drop, joint: density and gradient"
    report(work, 1e3 * ours, "ms", 1e3 * plain, "plain PyMC")


def ball_drop():
    for kind, with_discrepancy in itertools.product(("joint", "fixed"), (False, True)):
        model, sepia = build(kind, with_discrepancy)
        result = sample(model, chains=16)
        shift, ratio = compare(result.idata, sepia)
        report(
            f"SVDGP, 98-run ball drop, {kind}" + ", with a discrepancy" * with_discrepancy,
            result.ess_per_second,
            "ESS/s",
            SEPIA_ESS_PER_SECOND[with_discrepancy],
            "SEPIA 1.2",
            accuracy=f"R-hat {result.r_hat:.3f}; mean {shift:+.2f} and sd {ratio:.2f} of its sd",
            more_is_better=True,
        )


def al5083():
    if "PMCALIB_DATA" not in os.environ:
        print("| SVDGP, Al-5083 | not run: set PMCALIB_DATA | | | | |")
        return
    directory = Path(os.environ["PMCALIB_DATA"]) / "al5083"
    table, measured = (pd.read_csv(directory / f"{name}.csv") for name in ("runs", "field"))
    runs = pc.Ensemble(t=table.iloc[:, :11], y=table.iloc[:, 11:])
    field = pc.FieldData(y=measured, noise_sd=0.01 * measured)
    with stopwatch() as watch:
        result = sample(
            pc.svdgp_model(runs, field, hyperparameters="fixed", progressbar=False), draws=2500
        )
    other = sample(pc.flagp_model(runs, field, progressbar=False))
    a, b = (found.idata.posterior["theta"].values.reshape(-1, 11) for found in (result, other))
    shift, ratio = (
        abs(a.mean(axis=0) - b.mean(axis=0)) / b.std(axis=0),
        a.std(axis=0) / b.std(axis=0),
    )
    report(
        "SVDGP, Al-5083, fixed: fit, compile and sample on 2 cores",
        watch.seconds,
        "s",
        65 * 3600,
        "SEPIA 1.2's own example, joint, extrapolated",
        accuracy=f"R-hat {result.r_hat:.3f}, ESS {result.ess:.0f}; means within {shift.max():.2f} "
        f"sd of `flagp_model`'s, sds {ratio.min():.2f} to {ratio.max():.2f} times",
    )


if __name__ == "__main__":
    for part in (gradient, ball_drop, al5083):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
