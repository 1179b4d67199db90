"""The nonseparable emulator at the size of its paper's section 4.3, beside gpboost.

gpboost fits one output at a time, so it gets only the first of our three, and its iterations are
capped. Its Vecchia fit starts from a fit to a coarse grid, whose time counts. Its full-scale fit
starts from the Vecchia fit, whose time does not.
Pass a smaller side of the grid, such as 8 (at least 5), for a quick look.
"""

import contextlib
import io
import sys

import _darcy
import gpboost
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import report, seconds_per_call, seconds_per_gradient, stopwatch

import pmcalib as pc

SIDE = int(sys.argv[1]) if len(sys.argv) > 1 else 32
# The approximation, its options, and the most iterations. "full_scale_tapering" is left out, since
# two of its iterations and a prediction take over 100 s.
PEERS = [
    ("vecchia", {}, 12),
    ("full_scale_vecchia", {"num_neighbors": 20, "num_ind_points": 100}, 2),
]


def fit(runs, **options):
    with stopwatch() as watch:
        emulator = pc.NonseparableEmulator.fit(runs, progressbar=False, **options)
    return emulator, watch.seconds


def points(runs):
    t, cells = runs.t.to_numpy(), _darcy.cells(round(runs.y.shape[1] ** 0.5)).to_numpy()
    return np.hstack([np.repeat(t, len(cells), axis=0), np.tile(cells, (len(t), 1))])


def relative_error(mean, truth):
    """The RMSE as a share of what the inputs change."""
    return np.sqrt(np.mean((mean - truth) ** 2, axis=(0, 1)) / truth.var(axis=0).mean(axis=0))


def one_evaluation(emulator, runs):
    """Seconds for a density and its gradient, with the default blocks and knots for `runs`."""
    options = {"kernel": emulator.kernel, "smoothness": emulator.smoothness}
    own = fit(runs, hyperparameters=emulator.hyperparameters, **options)[0]
    solve = own._core.data.solver(own._core.correlation, own._core.partition)
    return seconds_per_call(lambda: solve(own._core.correlation).gradient())


def gpboost_fit(runs, approximation, options, iterations, start, scale):
    with stopwatch() as watch, contextlib.redirect_stdout(io.StringIO()):
        model = gpboost.GPModel(
            gp_coords=points(runs),
            cov_function="matern_ard",
            cov_fct_shape=2.5,
            gp_approx=approximation,
            seed=0,
            **options,
        )
        params = {"maxit": iterations} | ({} if start is None else {"init_cov_pars": start})
        model.fit(y=runs.y[..., 0].ravel() / scale, params=params)
    return model, watch.seconds


def plain_model(runs):
    """Equation 11 for the input-space kernel, with dense matrices and PyTensor's gradient."""
    x, y = points(runs), runs.y.reshape(-1, 3)
    squares = (x[:, None] - x) ** 2
    apart = [squares[..., :3].any(axis=-1), squares[..., 3:].any(axis=-1)]
    with pm.Model() as model:
        scale = pm.LogNormal("lengthscale", 0.5, 2, shape=5)
        beta, alpha = pm.Uniform("interaction"), pm.Uniform("exponent", 0.01, 1)
        nugget = pt.exp(pm.Uniform("log_nugget", np.log(1e-8), np.log(1e3)))
        # A zero distance is masked, because its power has no gradient.
        inputs = squares[..., :3] @ scale[:3] ** -2 + ~apart[0]
        space = squares[..., 3:] @ scale[3:] ** -2 + ~apart[1]
        psi = 1 + apart[0] * inputs**alpha
        matrix = pt.exp(-(apart[1] * pt.sqrt(space / psi**beta))) / psi + nugget * np.eye(len(x))
        factor = pt.linalg.cholesky(matrix)
        white = pt.linalg.solve_triangular(
            factor, np.column_stack([np.ones(len(y)), y]), lower=True
        )
        logs = pt.log(pt.diag(pt.linalg.cholesky(white.T @ white)))
        dets = 3 * (pt.log(pt.diag(factor)).sum() + logs[0]) + (len(y) - 1) * logs[1:].sum()
        pm.Potential("runs", -dets)
    return model


def main():
    small = _darcy.runs(24, 0, 6)
    exact = fit(small, kernel="input_space", smoothness=0.5)[0]  # also loads the kernels
    runs, test = _darcy.runs(24, 0, SIDE), _darcy.runs(10, 1, SIDE)
    emulator, seconds = fit(runs)
    found, size = emulator.predict(t=test.t), 24 * SIDE**2
    errors = relative_error(found["mean"].data, test.y)
    coverage = np.mean(abs(found["mean"].data - test.y) < 1.96 * found["sd"].data)
    accuracy = f"relative RMSE {', '.join(f'{e:.3f}' for e in errors)}; coverage {coverage:.3f}"
    work = f"Nonseparable: fit {size} points x 3 outputs"
    report(work, seconds, "s", 600, "the target", accuracy=accuracy)

    times = [one_evaluation(emulator, _darcy.runs(count, 0, SIDE)) for count in (12, 24, 48)]
    for count, half, whole in zip((size, 2 * size), times, times[1:], strict=False):
        title = f"Nonseparable: density and gradient, {count} points"
        report(title, whole, "s", 2 * half, "twice that of half the points")

    problem = pc.datasets.kraichnan_orszag()
    report("Nonseparable: fit Kraichnan-Orszag", fit(problem.runs)[1], "s", 180, "the target")

    ours, plain = (
        seconds_per_gradient(m) for m in (exact.hyperparameter_model(), plain_model(small))
    )
    title = "Nonseparable: hyperparameter density and gradient, 864 points"
    report(title, 1e3 * ours, "ms", 1e3 * plain, "plain PyMC")

    scale = runs.y[..., 0].std()
    model, spent = gpboost_fit(_darcy.runs(24, 0, 8), "vecchia", {}, 30, None, scale)
    start = np.ravel(model.get_cov_pars())
    for approximation, options, iterations in PEERS:
        model, own = gpboost_fit(runs, approximation, options, iterations, start, scale)
        with contextlib.redirect_stdout(io.StringIO()):
            mean = scale * model.predict(gp_coords_pred=points(test))["mu"]
        error = relative_error(mean.reshape(10, -1, 1), test.y[..., :1])[0]
        source = f"gpboost {approximation}, 1 output, {iterations} iterations at most"
        accuracy = f"relative RMSE {errors[0]:.3f} against {error:.3f}"
        report(work, seconds, "s", own + spent, source, accuracy=accuracy)
        if approximation == "vecchia":
            start, spent = np.ravel(model.get_cov_pars()), 0.0


if __name__ == "__main__":
    main()
