"""Several sources against dense formulas."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import pmcalib as pc
from tests.discrepancies.gasp_support import (
    assert_gradient,
    assert_moments,
    correlation,
    log_density,
    scaled,
    unstarted,
    unstarted_sources,
)
from tests.support import posterior_at

XA, XB = np.array([0.0, 0.3, 0.6, 0.6, 1.0]), np.array([0.3, 0.8, 1.4])
YA, YB = np.array([0.2, 0.1, 0.9, 0.7, 1.4]), np.array([1.0, 1.9, 2.2])
A = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds={"slope": (0, 3)})
B = pc.Simulator(lambda x, t: t[0] + t[1] * x[:, 0], bounds={"level": (-1, 1), "slope": (0.5, 9)})
SOURCES = {
    "a": (A, pc.FieldData(x=XA, y=YA)),
    "b": (B, pc.FieldData(x=XB, y=YB, noise_sd=0.1)),
}
FIXED = {
    "discrepancy_sd": 0.9,
    "discrepancy_lengthscale": 0.4,
    "measurement_bias_sd": 0.3,
    "b::measurement_bias_sd": 0.5,
    "measurement_bias_lengthscale": 0.7,
}
NEW = np.array([0.15, 0.8, 2.0])


@pytest.fixture(scope="module")
def biased():
    return pc.multi_source_model(SOURCES, measurement_bias=True, priors=FIXED)


@pytest.fixture(scope="module")
def posterior(biased):
    return posterior_at(biased, theta=[1.2, 0.4], **{"a::noise_sd": 0.2})


def dense():
    """The residual, and the covariance of each part at: a's data, b's data, then `NEW`."""
    z, sites = np.concatenate([XA, XB, NEW])[:, None], np.union1d(XA, XB)[:, None]
    shared = 0.81 * scaled(z, sites, 0.4, 100 * len(sites) ** 0.5)
    masks = np.repeat([[1, 0, 1], [0, 1, 1]], [5, 3, 3], axis=1)
    biases = [
        s**2 * correlation(z, z, 0.7) * np.outer(m, m)
        for s, m in zip([0.3, 0.5], masks, strict=True)
    ]
    data = (shared + sum(biases))[:8, :8] + np.diag(np.repeat([0.04, 0.01], [5, 3]))
    return np.concatenate([YA - 1.2 * XA, YB - 0.4 - 1.2 * XB]), data, shared, biases


def test_without_bias_the_sources_share_only_theta():
    grid, rng = np.linspace(0, 1, 20), np.random.default_rng(0)
    t, x = rng.random((15, 1)), rng.random(15)
    y = np.sin(9 * t * grid + x[:, None]) + rng.normal(0, 0.01, (15, 20))
    emulator = pc.PPGaSPEmulator.fit(pc.Ensemble(t=t, x=x, y=y, bounds={"level": (0, 1)}))
    sources = SOURCES | {"c": (emulator, pc.FieldData(x={"x0": [0.4, 0.6]}, y=y[:2]))}
    parts = {"a": (pc.SGaSP(), "linear"), "b": (None, None), "c": (pc.GaSP(), None)}
    discrepancy, trend = ({key: own[k] for key, own in parts.items()} for k in range(2))
    model = unstarted_sources(sources, discrepancy, None, trend)
    own = {"noise_sd": 0.2, "discrepancy_sd": 0.5, "discrepancy_lengthscale": [0.4]}
    own["discrepancy_index_lengthscale"] = [5.0]
    thetas = {"a": [1.2], "b": [0.4, 1.2], "c": [0.4]}
    expected = sum(
        log_density(unstarted(*sources[key], *parts[key]), theta=thetas[key], **own)
        for key in sources
    )
    values = {f"{key}::{name}": value for key in "ac" for name, value in own.items()}
    assert log_density(model, theta=[1.2, 0.4], **values) == pytest.approx(expected)
    assert_gradient(model, 1e-4)

    free = {rv.name: np.full(rv.type.shape, 0.5) for rv in model.free_RVs}
    posterior = posterior_at(model, **free | {"theta": [1.2, 0.4]})
    with pytest.raises(ValueError, match="Choose one of 'a', 'b', 'c' with `source=`"):
        pc.predict(posterior, model=model)
    found = pc.predict(posterior, model=model, source="b", x=NEW)
    np.testing.assert_allclose(found["reality"][0, 0], 0.4 + 1.2 * NEW)
    found = pc.predict(posterior, model=model, source="c", x=[0.5])
    assert found["reality"].shape == (1, 1, 1, 20)


def test_likelihood_with_measurement_bias(biased):
    residual, covariance, *_ = dense()
    expected = stats.multivariate_normal(cov=covariance).logpdf(residual)
    assert log_density(biased, theta=[1.2, 0.4], **{"a::noise_sd": 0.2}) == pytest.approx(expected)
    assert_gradient(unstarted_sources(SOURCES, pc.SGaSP(), True, {"a": "constant"}), 1e-4)


def test_parameters_are_joined_by_name_within_every_bound(biased, posterior):
    assert biased.coords["parameter"] == ("slope", "level")
    draws = pm.draw(biased["theta"], 300, random_seed=0, mode="FAST_COMPILE")
    np.testing.assert_allclose([draws.min(0), draws.max(0)], [[0.5, -1], [3, 1]], atol=0.05)
    assert posterior.posterior["noise_sd"].sel(source="a").item() == 0.2


def test_predict_separates_the_discrepancy_from_each_bias(biased, posterior):
    found = pc.predict(posterior, model=biased, x=NEW, draws=6000, random_seed=0).isel(chain=0)
    residual, covariance, shared, biases = dense()
    parts = [shared, *biases]
    cross = np.vstack([part[8:, :8] for part in parts])
    gain = cross @ np.linalg.inv(covariance)
    joint = linalg.block_diag(*(part[8:, 8:] for part in parts)) - gain @ cross.T
    bias = found["measurement_bias"].values.reshape(6000, -1)
    assert_moments(np.hstack([found["discrepancy"].sel(source="a"), bias]), gain @ residual, joint)
    np.testing.assert_array_equal(*found["discrepancy"].transpose("source", ...))
    np.testing.assert_allclose(found["reality"], found["simulator"] + found["discrepancy"])
    noise = found["observation"] - found["reality"] - found["measurement_bias"]
    np.testing.assert_allclose(noise.std(["draw", "site"]), [0.2, 0.1], rtol=0.03)
    sites = pc.predict(posterior, model=biased)["x0"]
    np.testing.assert_array_equal(np.sort(sites), np.union1d(XA, XB))


@pytest.mark.parametrize("by", ["point", "experiment"])
def test_leave_one_out_conditions_on_the_other_sources(biased, posterior, by):
    found = pc.compute_log_likelihood(posterior.copy(), model=biased, by=by).log_likelihood["y"]
    residual, covariance, *_ = dense()
    whole = stats.multivariate_normal(cov=covariance).logpdf(residual)
    expected = [
        whole - stats.multivariate_normal(cov=covariance[rest][:, rest]).logpdf(residual[rest])
        for rest in ~np.eye(8, dtype=bool)
    ]
    np.testing.assert_allclose(found[0, 0], expected)
    assert by == "point" or found["experiment"][5] == "b::0"


def test_shared_controls_are_matched_by_name_and_level():
    x = pd.DataFrame({"depth": [1.0, 2, 3, 4], "soil": ["clay", "sand", "loam", "clay"]})
    simulator = pc.Simulator(lambda x, t: t[0] * x["depth"], bounds={"a": (0, 2)})

    def density(second):
        pairs = {"a": (x[:2], [1.0, 2.5]), "b": (second, [2.0, 2.4, 4.6])}
        sources = {k: (simulator, pc.FieldData(x=own, y=y)) for k, (own, y) in pairs.items()}
        priors = FIXED | {"noise_sd": 0.2}
        return log_density(unstarted_sources(sources, pc.GaSP(), True, priors=priors), theta=[1])

    second = x[1:].reset_index(drop=True)
    assert density(second[["soil", "depth"]]) == pytest.approx(density(second))


def test_it_nests_in_a_users_model():
    with pm.Model() as model:
        noise = pm.HalfNormal("noise")
        priors = FIXED | {"noise_sd": noise}
        pc.multi_source_model(SOURCES, measurement_bias=True, priors=priors, name="site")
    assert [rv.name for rv in model.free_RVs] == ["noise", "site::theta"]
    fitted = pc.fit_map(model, restarts=1)
    assert pc.predict(fitted, model=model, source="a")["reality"].shape == (1, 1, 4)


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ([(A, None)], {}, "map each name to a pair"),
        ({"a/b": SOURCES["a"]}, {}, "cannot prefix"),
        (SOURCES, {"trend": {"c": "constant"}}, "`trend` has the unknown name 'c'"),
        (SOURCES, {"priors": {"c::noise_sd": 1}}, "'a::noise_sd'"),
        (SOURCES, {"measurement_bias": "GaSP"}, "`measurement_bias` is 'GaSP'"),
        (SOURCES, {"measurement_bias": True, "discrepancy": {"a": None}}, "cannot be a dict"),
        (
            {k: (A, pc.FieldData(x=dict.fromkeys(k, XA), y=YA)) for k in ("uv", "vu")},
            {},
            "Use one order",
        ),
        (SOURCES | {"c": (A, YA)}, {}, "about the source 'c'"),
        (
            SOURCES | {"c": (pc.Simulator(A._core.fn, bounds={"slope": (5, 6)}), SOURCES["a"][1])},
            {},
            "bounds for 'slope' do not overlap",
        ),
        (
            SOURCES | {"c": (A, pc.FieldData(x={"time": XA}, y=YA))},
            {"measurement_bias": True},
            r"'c' has \['time'\]",
        ),
    ],
)
def test_bad_input(sources, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pc.multi_source_model(sources, **options)
