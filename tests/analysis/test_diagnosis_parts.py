"""The measures behind `diagnose`, against plain formulas and under their null hypotheses."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.stats import qmc

import pmcalib as pc
from pmcalib.analysis.diagnosis.context import DiagnosticContext
from pmcalib.analysis.diagnosis.convergence import measure_convergence
from pmcalib.analysis.diagnosis.holes import find_hole
from pmcalib.analysis.diagnosis.modes import find_clusters
from pmcalib.analysis.diagnosis.residuals import FitResiduals
from pmcalib.analysis.posterior import Posterior
from tests.support import posterior_at

X = np.repeat(np.linspace(0, 1, 6), 2)
G, SAME = np.column_stack([X, np.cos(3 * X)]), np.equal.outer(X, X)
NOISE = 0.1**2 * (np.eye(12) + 0.5 * np.kron(np.eye(6), 1 - np.eye(2)))
EMULATOR, DISCREPANCY = 0.08**2 * SAME, 0.2**2 * np.exp(-np.abs(np.subtract.outer(X, X)))
Y = G @ [1, 2] + np.random.default_rng(0).normal(0, 0.2, 12)


@pytest.fixture(scope="module")
def linear():
    def predict(x, t):
        return t[:, 0] * x[:, 0] + t[:, 1] * np.cos(3 * x[:, 0]), np.full(len(t), 0.08)

    model = pc.calibration_model(
        pc.CustomEmulator(predict, bounds={"a": (0, 3), "b": (0, 3)}),
        pc.FieldData(x=X, y=Y, noise_cov=NOISE),
        discrepancy=pc.CovarianceDiscrepancy(0.2**2 * pm.gp.cov.Matern12(1, 1.0)),
    )
    return model, posterior_at(model, theta=[1.1, 1.9])


def test_the_shares_are_those_of_dense_fisher_information(linear):
    model, idata = linear
    whole, exact, noise = (
        np.diag(np.linalg.inv(G.T @ np.linalg.solve(covariance, G) + np.eye(2) * 12 / 9))
        for covariance in (NOISE + DISCREPANCY + EMULATOR, NOISE + DISCREPANCY, NOISE)
    )
    table = pc.diagnose(idata, model=model).table
    np.testing.assert_allclose(table["sd"], np.sqrt(whole), rtol=0.01)
    expected = np.column_stack([noise, whole - exact, exact - noise]) / whole[:, None]
    np.testing.assert_allclose(table[["noise", "emulator", "discrepancy"]], expected, rtol=0.02)


def test_the_residuals_are_those_of_a_dense_regression(linear):
    model, idata = linear
    context = DiagnosticContext(Posterior.read(idata, model), model)
    found = FitResiduals(context, context.spread_draws(1)[0])
    found.set_aside(3)
    kept, moves = np.arange(12) != 3, G @ context.prior_root
    covariance = NOISE + DISCREPANCY + EMULATOR + moves @ moves.T
    precision, r = np.linalg.inv(covariance[np.ix_(kept, kept)]), (Y - G @ [1.1, 1.9])[kept]
    assert found.chi_squared == pytest.approx(r @ precision @ r, rel=1e-4)
    z = precision @ r / np.sqrt(np.diag(precision))
    np.testing.assert_allclose(found.standardise(found.pull), np.insert(z, 3, 0), atol=1e-4)
    step = context.prior_root @ moves[kept].T @ precision @ r
    np.testing.assert_allclose(found.refitted()["theta"] - [1.1, 1.9], step, rtol=1e-3)
    extra = np.column_stack([X**2, X > 0.5])
    pull = extra[kept].T @ precision @ r
    gain = pull @ np.linalg.solve(extra[kept].T @ precision @ extra[kept], pull)
    assert found.score(extra)[:2] == (pytest.approx(gain, rel=1e-3), 2)


def tree(values, diverging=None):
    groups = {"posterior": xr.Dataset({"v": (("chain", "draw", "k"), values)}, {"k": ["p", "q"]})}
    if diverging is not None:
        groups["sample_stats"] = xr.Dataset({"diverging": (("chain", "draw"), diverging)})
    return xr.DataTree.from_dict(groups)


def test_convergence_is_arvizs_without_the_constants():
    values = np.random.default_rng(0).normal(size=(4, 500, 2))
    found = measure_convergence(tree(values), ["v"])
    assert found.ok and found.rhat == pytest.approx(float(az.rhat(tree(values))["v"].max()))
    assert found.ess == pytest.approx(float(az.ess(tree(values))["v"].min()))
    values[..., 0] = 0.1
    assert measure_convergence(tree(values), ["v"]).rhat_of == "v[q]"
    for part, ok in (values[:1], True), (values[:1, :1], True), (values[:, :3], False):
        assert measure_convergence(tree(part), ["v"]).ok == ok
    for count in 1, 2:
        diverging = (np.arange(2000) < count).reshape(4, 500)
        assert measure_convergence(tree(values, diverging), ["v"]).ok == (count == 1)
    drifting = values[:1] + np.linspace(0, 1, 500)[:, None]
    assert measure_convergence(tree(drifting), ["v"]).rhat > 1.01
    assert not measure_convergence(tree(0 * values + np.arange(4)[:, None, None]), ["v"]).ok


def test_clusters_are_modes_and_not_tails_or_bananas():
    rng, chain = np.random.default_rng(0), np.arange(4).repeat(500)
    z = rng.normal(size=(2000, 3))
    banana = np.column_stack([z[:, 0], z[:, 0] ** 2 + 0.01 * z[:, 1]])
    for draws in z, np.exp(3 * z), rng.standard_cauchy((2000, 3)), banana, z.round(1):
        assert len(find_clusters(draws, chain)) == 1
    label = rng.choice(3, 2000, p=[0.7, 0.25, 0.05])
    centres = np.array([[0, 0, 0], [9, 0, 0], [0, 20, 20]])
    found = find_clusters(z + centres[label], chain)
    assert [len(rows) for rows in found] == np.bincount(label).tolist()


def test_holes_are_found_in_many_dimensions_and_only_where_they_are():
    rng = np.random.default_rng(0)
    for n in 60, 500:
        runs = qmc.LatinHypercube(11, rng=rng).random(n)
        assert find_hole(runs, rng.normal(rng.uniform(0.05, 0.95, 11), 0.01, (100, 11))) is None
    runs, draws = rng.random((400, 12)), rng.normal(0.5, 0.02, (100, 12))
    assert find_hole(runs[runs[:, 3] < runs[:, 7]], draws + 0.15 * np.eye(12)[3]).at == (3, 7)
    assert find_hole(runs[runs[:, 3] < runs[:, 7]], draws - 0.1 * np.eye(12)[3]) is None
    assert find_hole(runs[np.abs(runs[:, 2] - 0.5) > 0.1], draws).at == (2,)
    assert len(find_hole(runs[runs[:, :6].sum(axis=1) < 3, :6], draws[:, :6] + 0.1).at) == 6
    grid = np.array(np.meshgrid(*[[0, 0.5, 1]] * 4)).reshape(4, -1).T
    assert find_hole(grid, draws[:, :4] - 0.25) is None
