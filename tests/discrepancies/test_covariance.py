"""`CovarianceDiscrepancy`. What it shares with every discrepancy is in `tests/contracts`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.gp import cov
from scipy import stats

import pmcalib as pc
from tests.discrepancies.gasp_support import assert_moments
from tests.support import log_likelihood, posterior_at

BOUNDS = {"a": (0, 2)}
X = np.array([0.0, 1.0, 2.5, 1.0])
TIMES = np.array([0.0, 1.0, 3.0])
Y = 1 + 0.3 * np.random.default_rng(0).standard_normal((4, 3))


def flat(index=None, **options):
    shape = () if index is None else (len(index),)
    return pc.Simulator(
        lambda x, t: np.full((len(x), *shape), t[0]), bounds=BOUNDS, index=index, **options
    )


def build(kernel, x=X, index=None, source=None, builder=pc.calibration_model, **options):
    field = pc.FieldData(x=x, y=Y[:, 0] if index is None else Y, index=index, noise_sd=0.1)
    discrepancy = pc.CovarianceDiscrepancy(kernel)
    return builder(source or flat(index), field, discrepancy=discrepancy, **options)


def rbf(a, ls):
    return np.exp(-0.5 * (np.subtract.outer(a, a) / ls) ** 2)


def dense(matrix, y=Y):
    y = np.ravel(y[:, 0] if len(matrix) == 4 else y)
    density = stats.multivariate_normal(np.ones(len(y)), matrix + 0.01 * np.eye(len(y)))
    return pytest.approx(density.logpdf(y))


def test_sums_products_and_white_noise_predict_as_a_dense_gp():
    with pm.Model() as model:
        ls = pm.Gamma("ls", 4, pm.Gamma("rate", 8, 2))
        size = pm.Deterministic("size", pm.HalfNormal("eta") ** 2) * pm.Data("factor", 2.0)
        kernel = cov.ExpQuad(2, ls, active_dims=[0]) * cov.ExpQuad(2, 2.0, active_dims=[1])
        build(size * kernel + cov.WhiteNoise(0.2), index=TIMES)
    values = {"theta": [1], "ls": 1.5, "rate": 4, "eta": 0.4}
    x = np.append(np.repeat(X, 3), [1, 1, 1.7, 1.7])
    t = np.append(np.tile(TIMES, 4), [1, 2, 1, 2])
    matrix = 0.32 * rbf(x, 1.5) * rbf(t, 2) + 0.04 * ((x[:, None] == x) & (t[:, None] == t))
    assert log_likelihood(model, **values) == dense(matrix[:12, :12])

    idata = posterior_at(model, **values)
    options = {"random_seed": 0, "progressbar": False}
    drawn = pc.predict(idata, model=model, x=[1, 1.7], index=[1, 2], draws=6000, **options)
    drawn = drawn.discrepancy.to_numpy().reshape(-1, 4)
    gain = np.linalg.solve(matrix[:12, :12] + 0.01 * np.eye(12), matrix[:12, 12:]).T
    assert_moments(drawn, gain @ (Y.ravel() - 1), matrix[12:, 12:] - gain @ matrix[:12, 12:])


def test_labels_are_independent_unless_they_have_a_column():
    labels = ["u", "w", "v"]
    between = np.array([[1, 0.5, 0], [0.5, 2, 0], [0, 0, 3]])
    model = build(cov.ExpQuad(1, 1.0), index=labels)
    assert log_likelihood(model, theta=[1]) == dense(np.kron(rbf(X, 1), np.eye(3)))
    kernel = cov.ExpQuad(2, 1.0, active_dims=[0]) * cov.Coregion(2, B=between, active_dims=[1])
    model = build(kernel, index=labels)
    assert log_likelihood(model, theta=[1]) == dense(np.kron(rbf(X, 1), between))


def test_an_unmeasured_variable_keeps_its_prior():
    t = np.linspace(0, 2, 8)
    y = {"u": np.outer(t, [1, 1, 1]), "v": np.outer(t, TIMES)}
    runs = pc.Ensemble(t=t, y=y, index=TIMES, bounds=BOUNDS)
    model = pc.calibration_model(
        pc.GPEmulator.fit(runs, progressbar=False),
        pc.FieldData(y={"v": TIMES + 0.3}, index=TIMES, noise_sd=0.01),
        discrepancy=pc.CovarianceDiscrepancy(0.25 * cov.Matern52(1, 2.0)),
    )
    options = {"draws": 1000, "random_seed": 0, "progressbar": False}
    drawn = pc.predict(posterior_at(model, theta=[1]), model=model, index=[1, 2], **options)
    np.testing.assert_allclose(drawn.discrepancy.sel(output="u").std("draw"), 0.5, rtol=0.1)
    np.testing.assert_allclose(drawn.discrepancy.sel(output="v", index=1), 0.3, atol=0.05)


def test_categories_and_the_order_of_columns():
    x = pd.DataFrame({"metal": ["tin", "iron", "lead", "iron"], "h": X})
    source = flat(controls=["h", "metal"])
    code = np.array([2, 0, 1, 0])
    between = np.array([[1, 0.5, 0], [0.5, 2, 0], [0, 0, 3]])
    smooth = cov.ExpQuad(2, 1.0, active_dims=[0])
    model = build(smooth * cov.Coregion(2, B=between, active_dims=[1]), x, source=source)
    assert log_likelihood(model, theta=[1]) == dense(rbf(X, 1) * between[np.ix_(code, code)])
    with pytest.raises(ValueError, match="no order or distance"):
        build(cov.ExpQuad(2, 1.0), x, source=source)
    with pytest.raises(ValueError, match="Coregion of size 2"):
        build(smooth * cov.Coregion(2, B=np.eye(2), active_dims=[1]), x, source=source)


def test_inputs_far_from_zero_keep_their_digits():
    assert log_likelihood(build(cov.ExpQuad(1, 1.3), X + 2e8), theta=[1]) == dense(rbf(X, 1.3))
    assert log_likelihood(build(cov.Linear(1, 0.0)), theta=[1]) == dense(np.outer(X, X))


@pytest.mark.parametrize("bias", [None, True])
def test_several_sources(bias):
    sources = {k: (flat(), pc.FieldData(x=X + k, y=Y[:, k], noise_sd=0.1)) for k in range(2)}
    with pm.Model() as model:
        discrepancy = pc.CovarianceDiscrepancy(cov.ExpQuad(1, pm.Gamma("ls", 4, 4)))
        priors = bias and {"measurement_bias_sd": 1e-9, "measurement_bias_lengthscale": 1}
        pc.multi_source_model(
            sources, discrepancy=discrepancy, measurement_bias=bias, priors=priors
        )
    matrix = rbf(np.append(X, X + 1), 0.8) * (bias or np.kron(np.eye(2), np.ones((4, 4))))
    assert log_likelihood(model, theta=[1], ls=0.8) == dense(matrix, Y[:, :2].T)
    idata = posterior_at(model, 3, theta=[1], ls=0.8)
    assert np.isfinite(pc.predict(idata, model=model, x=[7], progressbar=False).reality).all()


def test_modular_takes_numbers_and_refuses_the_users_variables():
    assert "theta" in build(cov.ExpQuad(1, 1.0), builder=pc.oss_model, modular=True)
    with pm.Model(), pytest.raises(ValueError, match="cannot fix 'ls'"):
        build(cov.ExpQuad(1, pm.Gamma("ls", 4, 4)), builder=pc.oss_model, modular=True)


def test_the_fingerprint_tells_covariances_apart():
    with pm.Model():
        kernel = pm.HalfNormal("eta") ** 2 * cov.Periodic(1, period=7, ls=0.5)
    assert repr(pc.CovarianceDiscrepancy(kernel)) == (
        "CovarianceDiscrepancy(Prod(Periodic(active_dims=[0], ls=0.5, period=7), <eta>))"
    )

    def warped(power):
        return build(cov.WarpedInput(1, cov.ExpQuad(1, 1.0), lambda x: x**power))

    idata = pc.fit_map(warped(2))
    pc.predict(idata, model=warped(2), progressbar=False)
    for other in (warped(3), build(cov.ExpQuad(1, 1.0))):
        with pytest.raises(ValueError, match="different model"):
            pc.predict(idata, model=other, progressbar=False)


def test_awkward_variables_get_stand_ins():
    with pm.Model(coords={"input": ["x", "t"]}) as model:
        ls = pm.LogNormal("ls", dims="input") * (1 + pm.Poisson("count", 1))
        root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        size = pm.HalfFlat("size") * pm.Truncated("cut", pm.LogNormal.dist(), upper=3)
        build(size * root[1, 1] * cov.Matern32(2, ls), index=TIMES)
    assert not any("stand_in" in name for name in model.named_vars)


def test_refusals():
    with pm.Model():
        foreign = pm.Gamma("ls", 4, 4)
    for kernel, message in [
        (cov.ExpQuad, "the class ExpQuad"),
        (cov.ExpQuad(2, 1.0), "input_dim=2, but the discrepancy has 1 input"),
        (cov.ExpQuad(1, 1.0, active_dims=[1]), "counted from 0"),
        (cov.ExpQuad(1, 1.0) * np.eye(3), "by an array"),
        (cov.ExpQuad(1, foreign), "not a variable of the model"),
        (cov.ExpQuad(1, pm.Gamma.dist(4, 4)), "has a `.dist..`"),
        (-1.0 * cov.ExpQuad(1, 1.0), "not a covariance"),
        (cov.ExpQuad(1, 0.0), "NaN or inf"),
        (cov.ExpQuad(1, [1.0, 2.0]), "one for each active column"),
        (cov.Coregion(1, B=np.eye(2)), "raised IndexError"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            build(kernel)
