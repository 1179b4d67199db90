"""What a default fit learns, and that the model then sees the same emulator as `predict`."""

from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmcalib as pc
from tests.releases import programs
from tests.support import (
    PLAIN,
    flat_posterior,
    interpret,
    log_likelihood,
    mean_and_variance,
    posterior_at,
)

UNIT = stats.qmc.LatinHypercube(3, rng=1).random(50)
NEW = np.random.default_rng(2).uniform(0.05, 0.95, (200, 3))
GRID, DOSES = np.linspace(0, 10, 41), np.geomspace(0.002, 20, 15)
BOUNDS = {"a": (0, 1), "b": (0, 1)}


def decay(u):
    return (5 + 10 * u[:, :1]) * np.exp(-(0.3 + u[:, 1:2] + 0.3 * u[:, 2:]) * GRID)


def peaks(u):
    z = (GRID - 2.5 - 2 * u[:, :1] - 3 * u[:, 1:2] ** 2) / (0.45 + 0.3 * u[:, 2:])
    return np.stack([0.2 + (1 + u[:, 2:]) / (1 + z**2), 2 + np.tanh(z + u[:, :1])], axis=-1)


def ridge(u):
    return 2 + np.sin(5 * (u[:, :1] + u[:, 1:2] - u[:, 2:]) + GRID / 5)


def fit(simulate, kind="GPEmulator", order=slice(None), **options):
    """With the first input as a control."""
    y = simulate(UNIT)[:, order]
    runs = pc.Ensemble(x=UNIT[:, 0], t=UNIT[:, 1:], y=y, index=GRID[order], bounds=BOUNDS)
    return getattr(pc, kind).fit(runs, progressbar=False, **options)


def errors(emulator, simulate):
    found = emulator.predict(x=NEW[:, 0], t=NEW[:, 1:])
    return found["mean"].to_numpy() - simulate(NEW), found["sd"].to_numpy()


CASES = {
    "log": (decay, "LocalGPEmulator", {"n_global": 30, "n_neighbors": 8}, "log outputs"),
    "aligned": (peaks, "GPEmulator", {}, "aligned curves"),
    "aligned log": (
        peaks,
        "GPEmulator",
        {"transform": "log", "align": "affine"},
        "log outputs; al",
    ),
    "mixed": (ridge, "GPEmulator", {"align": None}, "mixed inputs"),
    "mixed PP-GaSP": (ridge, "PPGaSPEmulator", {"transform": "sqrt"}, "mixed inputs"),
}
each_case = pytest.mark.parametrize("name", CASES)


@cache
def case(name):
    simulate, kind, options, _ = CASES[name]
    return fit(simulate, kind, **options)


@each_case
def test_it_finds_the_map_says_so_and_gains_by_it_honestly(name):
    simulate, kind, _, words = CASES[name]
    assert words in repr(case(name))
    (error, sd), (plain, _) = (
        errors(e, simulate) for e in (case(name), fit(simulate, kind, **PLAIN))
    )
    assert np.abs(error).mean() < np.abs(plain).mean() / 3
    assert np.mean(np.abs(error) < 1.96 * sd) > 0.87


@cache
def field(name):
    """Off the runs' grid, at two sites of which one is measured twice."""
    x, at = np.array([0.3, 0.8, 0.8]), GRID[2:-2:3] + 0.07
    y = CASES[name][0](np.c_[x, np.full((3, 2), 0.55)])[:, 2:-2:3]
    return pc.FieldData(x=x, y=np.random.default_rng(0).normal(y, 0.03), index=at, noise_sd=0.03)


@each_case
def test_the_layout_is_predict(name):
    emulator, theta = case(name), np.array([0.4, 0.7])
    own, expected = emulator._core, emulator.predict(x=[0.3, 0.8], t=theta[None])
    data = pc.FieldData(x=[0.3, 0.8], y=expected["mean"].to_numpy(), index=GRID)
    points = data._core.locate(own.domain.controls, own.domain.index)[0]
    layout = own.exact_layout(points)
    mean, variance = mean_and_variance(layout, len(points), {"theta": theta})
    np.testing.assert_allclose(mean, expected["mean"].data.ravel(), rtol=1e-6)
    if own.maps.alignment is None:
        np.testing.assert_allclose(np.sqrt(variance), expected["sd"].data.ravel(), rtol=1e-2)
    else:
        np.testing.assert_allclose(variance, aligned_variance(own, points.x, theta), rtol=1e-2)
        # `predict` interpolates variances and not their roots, which by Jensen gives more.
        ratios = expected["sd"].data.ravel() / np.sqrt(variance)
        assert ratios.min() > 0.99
        assert np.median(ratios) < 1.05


def aligned_variance(own, x, theta):
    """By differences of the whole map along each direction in which the amplitude is uncertain."""
    queries, basis = own.domain.place(x, np.tile(theta, (len(x), 1))), own.basis
    weights, variances = own.predict_weights(queries)
    mean = basis.mean + weights @ basis.vectors.T
    steps = [
        np.sqrt(v)[:, None] * vector for v, vector in zip(variances.T, basis.vectors.T, strict=True)
    ]
    total = own.maps.backward(queries, mean, basis.white)[1]
    gain = own.maps.scale(queries)[:, None] if own.maps.scale else 1
    for step in [*steps, *basis.leftover.T]:
        up, down = (own.maps.backward(queries, mean + h * step)[0] for h in (1e-2, -1e-2))
        total += ((up - down) / 2e-2) ** 2 * gain
    return total.ravel()


@each_case
def test_between_grid_points_outputs_are_interpolated_in_their_own_units(name):
    own, theta = case(name)._core, np.array([0.4, 0.7])
    points = field(name)._core.locate(own.domain.controls, own.domain.index)[0]
    layout, curves = own.layout(points, None), case(name).predict(x=[0.3, 0.8], t=theta[None])
    expected = curves["mean"].interp(index=np.unique(points.index.coordinates)).data.ravel()
    np.testing.assert_allclose(layout.mean(layout.moments({"theta": theta})), expected, rtol=1e-3)


@each_case
def test_the_gradient_matches_differences(name):
    model = pc.calibration_model(case(name), field(name), discrepancy=pc.BasisDiscrepancy("linear"))
    assert_gradient(model)


def assert_gradient(model):
    objective = flat_posterior(model)
    point = objective.centre + 0.4
    # A smooth emulator's density is rounded at 5e-6, so the steps are long and of fourth order.
    weights = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
    expected = [
        sum(weight * objective.cost(point + k * step) for k, weight in weights.items()) / 0.01
        for step in 0.01 * np.eye(len(point))
    ]
    np.testing.assert_allclose(objective(point)[1], expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("name", ["aligned log", "mixed PP-GaSP"])
def test_cross_validation_and_files_are_in_natural_units(name, tmp_path):
    scores = pc.cross_validate(case(name), progressbar=False)
    np.testing.assert_allclose(scores["true"], CASES[name][0](UNIT), atol=0.02)
    assert scores.rmse < 0.02
    case(name).save(tmp_path / "e.nc")
    loaded = pc.load_emulator(tmp_path / "e.nc")
    assert repr(loaded) == repr(case(name))
    np.testing.assert_array_equal(*(errors(e, CASES[name][0]) for e in (loaded, case(name))))


def test_the_order_of_the_index_does_not_matter_to_alignment():
    order = np.random.default_rng(0).permutation(len(GRID))
    error = errors(fit(peaks, order=order), lambda u: peaks(u)[:, order])[0]
    np.testing.assert_allclose(error, errors(case("aligned"), peaks)[0][:, order], atol=5e-3)


def test_an_input_that_spans_decades_needs_no_declaring():
    def binding(u):
        return (0.5 + u[:, :1]) / (1 + (0.003 * 3000 ** u[:, 1:2] / DOSES) ** (0.7 + u[:, 2:]))

    def natural(u):
        return np.c_[u[:, 0], 0.003 * 3000 ** u[:, 1], u[:, 2]]

    runs = pc.Ensemble(t=natural(UNIT), y=binding(UNIT), index=DOSES)
    declared = pc.Ensemble(t=natural(UNIT), y=binding(UNIT), index=DOSES, log_scale="t1")
    for emulator in pc.GPEmulator.fit(runs, align=None), pc.GPEmulator.fit(declared, **PLAIN):
        assert np.abs(emulator.predict(t=natural(NEW))["mean"] - binding(NEW)).mean() < 2e-3


@pytest.mark.parametrize("transform", ["auto", None])
def test_a_positive_output_is_never_predicted_negative(transform):
    emulator = fit(decay, transform=transform, align=None)
    assert (emulator.predict(x=NEW[:, 0], t=NEW[:, 1:])["mean"] > 0).all()
    model = pc.calibration_model(emulator, field("log"))
    prediction = pc.predict(posterior_at(model, 200, theta=[0.9, 0.9]), model=model, random_seed=0)
    assert (prediction["simulator"] > 0).all()


def test_a_mean_that_is_held_at_zero_owns_up_to_it():
    runs = pc.Ensemble(t=0.1 + 0.9 * UNIT[:, 0], y=0.9 * UNIT[:, 0] + 1e-3, bounds={"t": (0, 1)})
    found = pc.GPEmulator.fit(runs, transform=None).predict(t=[0.0])
    assert 0 < found["mean"] < 1e-9
    assert found["sd"] == pytest.approx(0.099, rel=0.05)


USELESS = {
    "solver noise": 1e-9 * np.random.default_rng(0).normal(size=50),
    "round-off": (UNIT[:, 0] + 0.1 + 0.2) - 0.2 - 0.1 - UNIT[:, 0],
    "a step": 1.0 * (UNIT[:, 0] + UNIT[:, 1] > 1),
    "a rough function": np.sin(14 * UNIT[:, 0]) * np.cos(5 * UNIT[:, 1]),
}


@pytest.mark.parametrize("kind", ["LocalGPEmulator", "PPGaSPEmulator"])
@pytest.mark.parametrize("useless", USELESS)
def test_a_useless_output_leaves_the_others_as_they_were(kind, useless):
    y = pd.DataFrame(
        {"u": (0.2 + UNIT[:, 0]) * (1 + UNIT[:, 1]), "v": UNIT[:, 2] + UNIT[:, 0] ** 2}
    )
    without, beside = (
        getattr(pc, kind).fit(pc.Ensemble(t=UNIT, y=table), progressbar=False).predict(t=NEW)["sd"]
        for table in (y, y.assign(other=USELESS[useless]))
    )
    assert beside.sel(index=["u", "v"]).mean() < 2 * without.mean()
    assert beside.sel(index="other").mean() > 0.1 * USELESS[useless].std()


def test_a_useless_output_leaves_the_joint_model_sharp():
    y = pd.DataFrame({"u": UNIT[:, 0] * UNIT[:, 1], "v": UNIT[:, 2], "r": USELESS["solver noise"]})
    data = pc.FieldData(y={"u": 0.25, "v": 0.5}, noise_sd=0.01)
    model = pc.svdgp_model(pc.Ensemble(t=UNIT, y=y), data, progressbar=False)
    at = flat_posterior(model)
    raw = at.evaluator([model["emulator_raw"]])(at.centre)[0]
    exact = 2 * stats.norm.logpdf(0, 0, 0.01)
    assert log_likelihood(model, theta=[0.5] * 3, emulator_raw=raw) > exact - 0.5


def test_a_smooth_simulator_is_not_given_too_wide_intervals():
    error, sd = errors(fit(ridge, **PLAIN | {"warp": "auto"}), ridge)
    assert 0.3 < np.sqrt(np.mean((error / sd) ** 2)) < 1.3


@cache
def on_site():
    """A steep decay at one site, a negative plane at the next, and a ridge at a later one."""
    x, t = np.repeat([1.0, 2.0, 3.0], 50), np.tile(UNIT[:, 1:], (3, 1))
    first, more = (
        pc.Ensemble(x=x[rows], t=t[rows], y=at_sites(x, t)[rows], index=GRID[:4], bounds=BOUNDS)
        for rows in (x < 3, x == 3)
    )
    return pc.OnSiteEmulator.fit(first, progressbar=False).add_sites(more)


def at_sites(x, t):
    a, b, s = t[:, :1], t[:, 1:], GRID[:4]
    each = [np.exp(-12 * a - b * s), -1 - a - b * s, np.tanh(4 * (a - b) + s)]
    return np.choose(np.int64(x - 1)[:, None], each)


def test_each_site_has_maps_of_its_own():
    words = on_site().summary()["maps"].groupby("site").first()
    assert "log outputs" in words[0] and not words[1] and "mixed" in words[2]
    assert "log outputs at 1 site" in repr(on_site())
    x = np.resize([1.0, 2.0, 3.0], len(NEW))
    found = on_site().predict(x=x, t=NEW[:, 1:])["mean"]
    np.testing.assert_allclose(found[x < 3], at_sites(x, NEW[:, 1:])[x < 3], rtol=0.01)
    np.testing.assert_allclose(found, at_sites(x, NEW[:, 1:]), atol=0.05)
    assert pc.cross_validate(on_site()).rmse < 0.02


def test_the_likelihood_sees_each_sites_maps():
    x, theta = np.array([3.0, 1.0, 2.0]), np.array([0.3, 0.6])
    y = at_sites(x, np.tile(theta, (3, 1))) + 0.004
    model = pc.calibration_model(on_site(), pc.FieldData(x=x, y=y, noise_sd=0.01))
    expected = stats.norm.logpdf(y, on_site().predict(x=x, t=theta[None])["mean"], 0.01).sum()
    assert log_likelihood(model, theta=theta) == pytest.approx(expected, abs=0.02)
    assert_gradient(model)


@pytest.mark.parametrize("name", [*CASES, "on-site"])
def test_emulate_is_predict(name):
    emulator, x = (on_site(), [3.0, 1.0]) if name == "on-site" else (case(name), [0.3, 0.8])
    theta, expected = pt.vector(shape=(2,)), emulator.predict(x=x, t=[[0.4, 0.7]])
    mean, sd = interpret([theta], list(pc.emulate(emulator, theta, x=x)))(np.array([0.4, 0.7]))
    np.testing.assert_allclose(mean, expected["mean"], rtol=1e-6)
    assert np.median(sd / expected["sd"]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("GPEmulator", {"transform": "boxcox"}, "transform='boxcox' is unknown.*'log'"),
        ("GPEmulator", {"warp": True}, "warp=True is unknown"),
        ("GPEmulator", {"transform": "log"}, "above 0, but the runs give -"),
        ("GPEmulator", {"align": "affine"}, "one numeric `index`"),
        ("PPGaSPEmulator", {"align": "affine"}, "`PPGaSPEmulator` cannot take align"),
        ("NonseparableEmulator", {"transform": "asinh"}, "cannot take transform"),
    ],
)
def test_what_cannot_work_is_refused_by_name(kind, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(pc, kind).fit(pc.Ensemble(t=UNIT, y=UNIT[:, :2] - 0.5), **options)


def test_an_earlier_posterior_is_told_how_to_get_its_emulator_back():
    saved = Path(__file__).parents[2] / "fixtures" / "release-6899df9" / "flagp_paper.nc"
    runs = pc.Ensemble(
        **{key: getattr(programs.runs(), key) for key in "xt"},
        y=1.2 * programs.runs().y,
        index=programs.TIMES,
    )
    with pytest.raises(ValueError, match="transform=None, warp=None, align=None"):
        pc.predict(az.from_netcdf(saved), model=pc.flagp_model(runs, programs.field()))
