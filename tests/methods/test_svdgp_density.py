"""The joint SVDGP against the paper's unreduced Gaussian, written out in full."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats

import pmcalib as pc
from tests.support import flat_posterior, log_likelihood, posterior_at

# What every component's correlation has on its diagonal, besides its nugget.
MIN_NUGGET = 1e-8
RNG = np.random.default_rng(3)
BOUNDS = {"a": (1.0, 3.0), "b": (-1.0, 1.0)}
GRID = np.linspace(0, 1, 6)
X, T = np.linspace(10, 14, 16), RNG.uniform([1, -1], [3, 1], (16, 2))
WIDTHS = np.array([4.0, 2.0, 2.0])
SITES = np.array([10.5, 12.0, 13.2])
GRIDS = [np.array([0.1, 0.5, 0.9]), np.array([0.3]), np.array([0.0, 0.25, 0.6, 1.0])]
THETA = np.array([2.1, 0.2])


def simulate(x, t, grid=GRID):
    x, (a, b) = np.reshape(x, (-1, 1)), np.atleast_2d(t).T[:, :, None]
    return 5 + a * np.sin(x * grid / 5) + np.exp(b * grid) + 0.1 * np.cos(3 * a * grid + x)


Y = simulate(X, T)
RUNS = pc.Ensemble(x=X, t=T, y=Y, index=GRID, bounds=BOUNDS)
COVARIANCES = [0.01 * 0.5 ** np.abs(4 * (g[:, None] - g)) for g in GRIDS]
CURVES = [
    simulate(x, THETA, g)[0] + RNG.normal(0, 0.1, len(g)) for x, g in zip(SITES, GRIDS, strict=True)
]
FIELD = pc.FieldData(x=SITES, y=CURVES, index=GRIDS, noise_cov=COVARIANCES)

MEAN = Y.mean(axis=0)
SCALE = np.sqrt(np.mean((Y - MEAN) ** 2))
_, SINGULAR, RIGHT = np.linalg.svd((Y - MEAN) / SCALE, full_matrices=False)
VECTORS = RIGHT.T * SINGULAR / np.sqrt(len(Y))
# One group repeats the emulator's own vectors, and the other has more than any curve has points.
GROUPS = {"same": VECTORS[:, :2], "many": RNG.normal(size=(6, 7))}
VALUES = {
    "theta": THETA,
    "noise_scale": 1.3,
    "emulator_sd": np.array([1.2, 0.8]),
    "emulator_lengthscale": np.array([[3.0, 2.5, 4.0], [2.0, 5.0, 1.5]]),
    "emulator_nugget": np.array([0.02, 0.001]),
    "truncation_sd": 0.15,
    "discrepancy_sd": np.array([0.2, 0.1]),
    "discrepancy_lengthscale": np.array([[1.5], [4.0]]),
}


def build(field=FIELD, **options):
    priors = {name: pm.LogNormal.dist(0, 1) for name in VALUES if name != "theta"}
    discrepancy = pc.BasisDiscrepancy(GROUPS)
    return pc.svdgp_model(RUNS, field, n_basis=2, discrepancy=discrepancy, priors=priors, **options)


@pytest.fixture(scope="module")
def paper():
    return build(truncation_error=False)


def correlation(a, b, lengthscales):
    """Equation 1, in the paper's own terms."""
    widths = WIDTHS[: a.shape[1]]
    rho = np.exp(-((widths / lengthscales) ** 2) / 4)
    return np.prod(rho ** (4 * ((a[:, None] - b) / widths) ** 2), axis=-1)


def dense(values, sites, grids):
    """Covariances of the standardised curves, then runs: the emulator's, and the discrepancy's."""
    inputs = np.vstack([[[x, *values["theta"]] for x in sites], np.column_stack([X, T])])
    grids = [*grids, *[GRID] * len(X)]

    def spread(vector):
        return linalg.block_diag(*(np.interp(grid, GRID, vector)[:, None] for grid in grids))

    emulator = discrepancy = 0
    for j, sd in enumerate(values["emulator_sd"]):
        own = correlation(inputs, inputs, values["emulator_lengthscale"][j])
        own += (values["emulator_nugget"][j] + MIN_NUGGET) * np.eye(len(inputs))
        emulator += sd**2 * spread(VECTORS[:, j]) @ own @ spread(VECTORS[:, j]).T
    emulator[-Y.size :, -Y.size :] += values["truncation_sd"] ** 2 * np.eye(Y.size)
    is_site = np.arange(len(inputs)) < len(sites)
    for g, basis in enumerate(GROUPS.values()):
        own = correlation(inputs[:, :1], inputs[:, :1], values["discrepancy_lengthscale"][g])
        own *= np.outer(is_site, is_site) * (values["discrepancy_sd"][g] / SCALE) ** 2
        for vector in basis.T / np.sqrt(np.sum(basis**2) / len(GRID)):
            discrepancy += spread(vector) @ own @ spread(vector).T
    return emulator, discrepancy


def noise(values):
    blocks = [values["noise_scale"] ** 2 * c / SCALE**2 for c in COVARIANCES]
    return linalg.block_diag(*blocks, np.zeros((Y.size, Y.size)))


MEASURED = np.concatenate(CURVES) - np.interp(np.concatenate(GRIDS), GRID, MEAN)
DATA = np.append(MEASURED, Y - MEAN) / SCALE


def joint_density(model, values):
    """Of the standardised data: ours is for the measurements in their own units."""
    parts = [log_likelihood(model, name, **values) for name in ("y", "emulator_runs")]
    return sum(parts) + len(MEASURED) * np.log(SCALE)


@pytest.mark.parametrize("seed", range(3))
def test_the_density_is_the_unreduced_gaussian_of_equation_8(paper, seed):
    rng = np.random.default_rng(seed)
    values = {k: v * rng.uniform(0.7, 1.3, np.shape(v)) for k, v in VALUES.items()}
    covariance = sum(dense(values, SITES, GRIDS)) + noise(values)
    expected = stats.multivariate_normal(cov=covariance).logpdf(DATA)
    assert joint_density(paper, values) == pytest.approx(expected, abs=1e-7)


def test_by_default_the_field_data_carry_the_discarded_components():
    covariance = sum(dense(VALUES, SITES, GRIDS)) + noise(VALUES)
    left = VECTORS[:, 2:] * VALUES["truncation_sd"] / np.sqrt(np.sum(VECTORS[:, 2:] ** 2) / 4)
    read = [np.array([np.interp(grid, GRID, v) for v in left.T]) for grid in GRIDS]
    covariance[:8, :8] += linalg.block_diag(*(part.T @ part for part in read))
    expected = stats.multivariate_normal(cov=covariance).logpdf(DATA)
    assert joint_density(build(), VALUES) == pytest.approx(expected, abs=1e-7)


def test_the_default_priors_are_the_papers():
    model = pc.svdgp_model(RUNS, n_basis=2)
    names = ["emulator_sd", "emulator_lengthscale"]
    sd, lengthscale = pm.draw([model[n] for n in names], 1500, random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(sd.ravel() ** -2, stats.gamma(5, scale=1 / 5).cdf).pvalue > 0.01
    # 1 - rho is Beta(0.1, 1), and has digits where rho has none.
    complement = -np.expm1(-((WIDTHS / lengthscale) ** 2) / 4)
    assert stats.kstest(complement.ravel(), stats.beta(0.1, 1).cdf).pvalue > 0.01


@pytest.mark.parametrize("kernel", ["gaussian", "matern32", "matern52", "power_exponential"])
def test_the_gradient_matches_finite_differences(kernel):
    model = pc.svdgp_model(RUNS, FIELD, n_basis=2, kernel=kernel)
    objective = flat_posterior(model)
    point = objective.centre + np.random.default_rng(0).normal(size=len(objective.centre))
    steps = 1e-4 * np.eye(len(point))
    expected = [(objective(point + s)[0] - objective(point - s)[0]) / 2e-4 for s in steps]
    np.testing.assert_allclose(objective(point)[1], expected, atol=1e-5, rtol=1e-5)


def assert_moments(draws, mean, covariance):
    sd, error = np.sqrt(np.diag(covariance)), 4.5 / np.sqrt(len(draws))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=error)
    np.testing.assert_allclose(
        (np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=1.4 * error
    )


def test_the_simulator_and_discrepancy_are_drawn_jointly_as_in_section_2_2_5(paper):
    grid, count = np.array([0.2, 0.7]), 2
    emulator, discrepancy = dense(VALUES, [11.0, *SITES], [grid, *GRIDS])
    new, old = slice(count), slice(count, None)
    cross = np.vstack([emulator[new, old], discrepancy[new, old]])
    gain = np.linalg.solve((emulator + discrepancy)[old, old] + noise(VALUES), cross.T).T
    covariance = linalg.block_diag(emulator[new, new], discrepancy[new, new]) - gain @ cross.T

    idata = posterior_at(paper, 3000, **VALUES)
    found = pc.predict(idata, model=paper, x=[11.0], index=grid, random_seed=0, progressbar=False)
    parts = [
        found["simulator"][0, :, 0] - np.interp(grid, GRID, MEAN),
        found["discrepancy"][0, :, 0],
    ]
    assert_moments(np.hstack(parts) / SCALE, gain @ DATA, covariance)


def test_the_emulator_is_drawn_at_any_inputs_given_the_runs(paper):
    grid, t = np.array([0.2, 0.7]), np.array([1.4, -0.6])
    emulator, _ = dense(VALUES | {"theta": t}, [11.0, 11.4], [grid, grid])
    gain = np.linalg.solve(emulator[4:, 4:], emulator[4:, :4]).T
    idata = posterior_at(paper, 2000, **VALUES)
    found = pc.predict(
        idata, model=paper, x=[11.0, 11.4], t=t, index=grid, random_seed=0, progressbar=False
    )
    assert list(found) == ["simulator"] and found["a"].values.tolist() == [1.4, 1.4]
    draws = (found["simulator"][0].values - np.interp(grid, GRID, MEAN)).reshape(-1, 4) / SCALE
    assert_moments(draws, gain @ DATA[8:], emulator[:4, :4] - gain @ emulator[4:, :4])


def test_new_runs_are_drawn_from_their_own_density(paper):
    runs, hyper = paper["emulator_runs"].owner.op.runs, list(VALUES.values())[2:6]
    hyper = np.concatenate([np.ravel(value) for value in hyper])
    normals = np.eye(32).reshape(32, 2, 16)
    root = np.array([runs.draw(hyper, normal, runs.spare)[:16] for normal in normals])
    project = np.kron(np.eye(16), VECTORS[:, 0] / np.sum(VECTORS[:, 0] ** 2))
    expected = project @ dense(VALUES, [11.0], [GRID[:1]])[0][1:, 1:] @ project.T
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-10)


def test_scalar_output_is_the_kennedy_ohagan_model_of_equation_3():
    y, measured = Y[:, 3], simulate(SITES, THETA)[:, 3] + [0.1, 0.2, 0.1]
    runs = pc.Ensemble(x=X, t=T, y=y, bounds=BOUNDS)
    values = {
        "emulator_sd": [1.2],
        "emulator_lengthscale": [[3.0, 2.5, 4.0]],
        "discrepancy_sd": 0.2,
        "discrepancy_lengthscale": [1.5],
        "noise_sd": 0.05,
    }
    priors = {name: pm.LogNormal.dist(0, 1) for name in values} | {"emulator_nugget": 0}
    model = pc.svdgp_model(runs, pc.FieldData(x=SITES, y=measured), priors=priors)
    inputs = np.vstack([[[x, *THETA] for x in SITES], np.column_stack([X, T])])
    own = correlation(inputs, inputs, np.array([3.0, 2.5, 4.0])) + MIN_NUGGET * np.eye(19)
    covariance = 1.2**2 * y.var() * own
    covariance[:3, :3] += 0.2**2 * correlation(inputs[:3, :1], inputs[:3, :1], 1.5)
    covariance[:3, :3] += 0.05**2 * np.eye(3)
    expected = stats.multivariate_normal(cov=covariance).logpdf(np.append(measured, y) - y.mean())
    found = sum(log_likelihood(model, n, theta=THETA, **values) for n in ("y", "emulator_runs"))
    assert found - len(y) * np.log(y.std()) == pytest.approx(expected, abs=1e-6)


def test_the_factors_hold_no_leftover_memory():
    runs = pc.datasets.ball_drop(30).runs
    op = pc.svdgp_model(runs, n_basis=2)["emulator_runs"].owner.op
    hyper = op.emulator._join(op.emulator.fitted)
    np.full(op.runs.density(hyper)[2].size + 8, np.nan)  # freed at once, for the kernel to reuse
    factors = op.runs.density(hyper)[2][:, :900].reshape(2, 30, 30)
    assert not np.triu(factors, 1).any()
