"""Theta's posterior with knots among 1000 sites, against the exact one.

    python validation/sites.py [WORD ...]

Only the problems whose names hold all the words are run. The simulator is linear in theta, which
is integrated out in closed form. The hyperparameters are integrated by importance sampling, with
the same draws for both likelihoods. The exact one is plain dense algebra.
"""

import itertools
import sys

import numpy as np
from scipy import linalg, special, stats

import pmcalib as pc
from pmcalib.gp.kernels import MATERN52, correlation

N_SITES, N_DRAWS, NOISE = 1000, 150, 0.05
#: For each number of controls, the lengthscale of a rough discrepancy.
ROUGH = {1: 0.02, 2: 0.15, 5: 1.0}


def slopes(x):
    return np.column_stack([np.sin(4 * x[:, 0]), np.exp(x.mean(axis=1)), np.cos(7 * x[:, -1])])


def problem(controls, kind, design, rng):
    x = rng.random((N_SITES, controls))
    if design == "grid":
        axis = np.linspace(0, 1, round(N_SITES ** (1 / controls)))
        x = np.array([*itertools.product(axis, repeat=controls)])
    discrepancy = 0.3 * np.sin(5 * x[:, 0]) * np.cos(2 * x[:, -1]) + 0.3 * x.mean(axis=1) ** 2
    if kind == "rough":  # a Matérn 3/2 process, which is rougher than the model supposes
        u = np.sqrt(3) * np.abs(x[:, None] - x) / ROUGH[controls]
        root = np.linalg.cholesky(((1 + u) * np.exp(-u)).prod(axis=-1) + 1e-9 * np.eye(len(x)))
        discrepancy = 0.15 * root @ rng.standard_normal(len(x))
    if kind == "ripple":  # too fine for the first knots to see
        discrepancy += 0.05 * np.sin(600 / controls**3 * x[:, 0])
    discrepancy *= {"faint": 0.15, "none": 0}.get(kind, 1)
    return x, slopes(x) @ [1, 0.5, -0.3] + discrepancy + rng.normal(0, NOISE, len(x))


def hyperparameters(point, x):
    """From the logarithms of the prior's terms and of the noise's sd. Also their log prior."""
    terms, noise = np.exp(point[:-1]), np.exp(point[-1])
    lengthscales = np.ptp(x, axis=0) * len(x) ** (-1 / x.shape[1]) / terms[:-1]
    prior = (1.5 - len(terms)) * np.log(terms.sum()) - terms.sum() + point[:-1].sum()
    values = {"noise_sd": noise, "discrepancy_sd": noise / np.sqrt(terms[-1])}
    return values | {"discrepancy_lengthscale": lengthscales, "theta": np.zeros(3)}, prior


def dense(values, x, columns, scaled):
    """The log density of the first column, and the products of all under the precision."""
    sd, noise, n = values["discrepancy_sd"], values["noise_sd"], len(x)
    lengthscales = values["discrepancy_lengthscale"]
    matrix = correlation(MATERN52, 1 / lengthscales, x, x)
    if scaled:
        scaling = np.sqrt(n * np.linalg.norm(np.ptp(x, axis=0) / lengthscales)) * sd / noise
        factor = linalg.cho_factor(np.eye(n) + scaling / n * matrix)
        matrix = linalg.cho_solve(factor, matrix)
    root = linalg.cholesky(sd**2 * matrix + noise**2 * np.eye(n), lower=True)
    white = linalg.solve_triangular(root, columns, lower=True)
    products = white.T @ white
    return -products[0, 0] / 2 - np.log(np.sqrt(2 * np.pi) * np.diag(root)).sum(), products


def integrate(density, products):
    """The log marginal density, and theta's mean and variance, under a flat prior."""
    covariance = np.linalg.inv(products[1:, 1:])
    mean = covariance @ products[1:, 0]
    density += (mean @ products[1:, 0] + np.linalg.slogdet(covariance)[1]) / 2
    return np.array([density, *mean, *np.diag(covariance)])


def summarise(rows, log_ratios):
    weights = special.softmax(rows[:, 0] + log_ratios)
    mean = weights @ rows[:, 1:4]
    return (
        mean,
        np.sqrt(weights @ (rows[:, 4:] + (rows[:, 1:4] - mean) ** 2)),
        1 / (weights @ weights),
    )


def compare(x, y, scaled, rng):
    """The knots, the worst shift in sds and ratio of widths, and the effective sample size."""
    bounds = dict.fromkeys("abc", (-50, 50))
    simulator = pc.Simulator(lambda x, theta: slopes(x) @ theta, bounds=bounds)
    discrepancy = pc.SGaSP() if scaled else pc.GaSP()
    model = pc.calibration_model(simulator, pc.FieldData(x=x, y=y), discrepancy=discrepancy)
    calibration = model["y"].owner.op.calibration
    likelihood, columns = calibration.likelihood, np.column_stack([y, slopes(x)])
    if (term := likelihood.terms[0]).basis is None:
        return None
    buffer = likelihood.pack(y)

    def ours(point):
        vectors = calibration.vectors(hyperparameters(point, x)[0])
        products = columns.T @ likelihood.precision_times(vectors, columns)
        return integrate(likelihood.log_density(vectors, buffer), products)

    def cost(point):
        return -ours(point)[0] - hyperparameters(point, x)[1]

    point = model.initial_point(random_seed=0)
    names = [model["discrepancy_log_terms"], model["noise_sd"]]
    terms, noise = model.compile_fn(
        model.replace_rvs_by_values(names),
        inputs=model.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )(point)
    mode = np.append(terms, np.log(noise))
    steps = 0.02 * np.eye(len(mode))
    curvature = [
        [
            cost(mode + a + b) - cost(mode + a - b) - cost(mode - a + b) + cost(mode - a - b)
            for a in steps
        ]
        for b in steps
    ]
    sizes, axes = np.linalg.eigh(np.array(curvature) / 0.04**2)
    proposal = stats.multivariate_t(mode, axes / np.maximum(sizes, 1) @ axes.T, df=6, seed=rng)
    for _ in range(2):
        points = proposal.rvs(N_DRAWS)
        weights = special.softmax([-cost(point) - proposal.logpdf(point) for point in points])
        spread = 0.8 * np.cov(points.T, aweights=weights, ddof=0) + 0.2 * proposal.shape
        proposal = stats.multivariate_t(weights @ points, spread, df=6, seed=rng)
    points = proposal.rvs(N_DRAWS)
    values, priors = zip(*(hyperparameters(point, x) for point in points), strict=True)
    ratios = priors - proposal.logpdf(points)
    mean, sd, _ = summarise(np.array([*map(ours, points)]), ratios)
    exact = summarise(
        np.array([integrate(*dense(own, x, columns, scaled)) for own in values]), ratios
    )
    widths = sd / exact[1]
    shift = np.max(np.abs(mean - exact[0]) / exact[1])
    return term.size, shift, widths[np.argmax(np.abs(np.log(widths)))], exact[2]


def main():
    cases = [
        *itertools.product(["GaSP"], [1, 2, 5], ["smooth", "rough"], ["scattered", "grid"]),
        *itertools.product(["GaSP"], [1, 2], ["ripple", "faint"], ["scattered"]),
        *itertools.product(["SGaSP"], [1, 2, 5], ["smooth", "rough"], ["scattered"]),
    ]
    print("| Problem | Knots | Shift, in sds | Ratio of widths | Effective draws |")
    failed = False
    for seed, (name, *case) in enumerate(cases):
        words = [name, *map(str, case)]
        if set(sys.argv[1:]) <= set(words):
            rng = np.random.default_rng(seed)
            found = compare(*problem(*case, rng), name == "SGaSP", rng)
            row = "exact | | |" if found is None else "{} | {:.3f} | {:.3f} | {:.0f}".format(*found)
            print(f"| {', '.join(words)} | {row} |", flush=True)
            failed |= found is not None and (found[1] > 0.1 or abs(found[2] - 1) > 0.1)
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
