import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.text import Text
from scipy import stats

import pmcalib as pc
from pmcalib.analysis.prior_draws import draw_prior
from tests.support import PLAIN

X = np.linspace(0, 1, 6)
NAMES = ["_a", "cost $x_$", "k"]
BOUNDS = dict(zip(NAMES, [(0, 1), (0, 2), (0.01, 100)], strict=True))
TRUE = np.array([0.3, 1.2, 2.0])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def rough_prior(monkeypatch):
    """Fewer draws, for the tests that do not look at the prior's shape."""
    monkeypatch.setattr("pmcalib.analysis.prior_draws._N_DRAWS", 1000)


def curve(x, t):
    return t[0] + t[1] * x[:, 0] + np.log(abs(t[2])) * x[:, 0] ** 2


SIMULATOR = pc.Simulator(curve, bounds=BOUNDS, log_scale="k")
FIELD = pc.FieldData(x=X, y=curve(X[:, None], TRUE), noise_sd=0.05)


def around(model, sd=0.01, centre=TRUE, name="theta"):
    """A made-up posterior, in which all but theta stay at the mode."""
    point = pc.fit_map(model, restarts=1)["posterior"].to_dataset()
    posterior = point.isel(draw=np.zeros(200, dtype=int)).assign_coords(draw=np.arange(200))
    noise = np.random.default_rng(0).normal(size=posterior[name].shape)
    posterior[name] = posterior[name].copy(data=centre * (1 + sd * noise))
    return xr.DataTree.from_dict({"posterior": posterior})


def words(axes):
    figure = np.ravel(axes)[0].figure
    figure.set_layout_engine("none")
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(Text)]


def dots(ax):
    return [own.get_offsets().data for own in ax.collections if isinstance(own, PathCollection)]


def is_shaded(ax):
    return any(isinstance(own, QuadMesh) for own in ax.collections)


def test_the_panels_hold_the_posterior_the_runs_and_the_prior(rough_prior):
    design = pc.latin_hypercube(40, BOUNDS, log_scale="k", random_seed=0)
    y = np.array([curve(X[:, None], t) for t in design.to_numpy()])
    y[0] = np.nan
    with pytest.warns(UserWarning, match="failed"):
        runs = pc.Ensemble(t=design, y=y, bounds=BOUNDS, log_scale="k")
    emulator = pc.GPEmulator.fit(runs, progressbar=False, **PLAIN)
    model = pc.calibration_model(
        emulator, pc.FieldData(y=[FIELD.to_frame()["y"].to_numpy()], noise_sd=0.05)
    )
    idata = around(model, 1e-6)
    axes = pc.plot_pairs(idata, model=model, truth={"K": 2.0})
    theta = idata["posterior"]["theta"].to_numpy()[0]

    draws, drawn, failed = dots(axes[2, 0])
    np.testing.assert_allclose(draws, theta[:, [0, 2]])
    np.testing.assert_allclose(np.sort(drawn, 0), np.sort(runs.t.to_numpy()[:, [0, 2]], 0))
    np.testing.assert_allclose(failed, design.to_numpy()[:1, [0, 2]])
    assert is_shaded(axes[2, 0]) and axes[2, 0].get_yscale() == "log"
    np.testing.assert_allclose(axes[2, 0].get_xlim(), (-0.04, 1.04), atol=0.01)
    # A posterior a millionth of the prior's width is ringed below, and fills its close-up.
    [ring] = [line for line in axes[2, 0].lines if line.get_marker() == "o"]
    np.testing.assert_allclose(ring.get_xydata(), [TRUE[[0, 2]]], rtol=1e-5)
    assert 0.6 < np.ptp(theta[:, 2]) / np.ptp(axes[0, 2].get_xlim()) < 1
    text = words(axes)
    assert {*NAMES, "prior", "posterior", "runs", "failed runs", "truth"} <= set(text)
    ticks = [label.get_text() for label in axes[0, 2].get_xticklabels()]
    assert len(set(ticks)) == len(ticks) > 1

    ax = plt.subplots()[1]
    assert pc.plot_pairs(idata, model=model, parameters=["k", "_a"], max_runs=7, ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel(), len(dots(ax)[1])) == ("k", "_a", 7)
    assert "runs (7 of 39)" in words(ax)
    whole, close = pc.plot_pairs(idata, model=model, parameters="_a")
    assert np.ptp(close.get_xlim()) < 1e-5 < 1 < np.ptp(whole.get_xlim())


def test_fixed_and_improper_parameters_in_a_named_model(rough_prior):
    priors = {"_a": pm.Flat.dist(), NAMES[1]: 1.2}
    with pytest.warns(UserWarning, match="outside"):
        model = pc.calibration_model(SIMULATOR, FIELD, priors=priors, name="m")
    idata = around(model, np.array([0.01, 0, 0.01]), name="m::theta")
    axes = pc.plot_pairs(idata, model=model)
    assert axes.shape == (2, 2) and not is_shaded(axes[1, 0])
    assert [len(ax.patches) for ax in axes.diagonal()] == [1, 2]
    text = "\n".join(words(axes))
    assert text.count("prior cannot be drawn") == 1 and "runs" not in text
    for options, error, match in [
        ({"parameters": NAMES[1]}, ValueError, "holds fixed"),
        ({"parameters": ["z"]}, ValueError, "unknown name 'z'"),
        ({"parameters": []}, ValueError, "empty"),
        ({"truth": [1, 2]}, TypeError, "`truth`"),
        ({"name": "n"}, ValueError, "unknown"),
        ({"ax": plt.subplots(3)[1]}, ValueError, "4 panels"),
    ]:
        with pytest.raises(error, match=match):
            pc.plot_pairs(idata, model=model, **options)


def test_each_source_shows_its_runs_for_its_own_parameters(rough_prior):
    rng, sources = np.random.default_rng(0), {}
    for name, own in {"u": ["a", "b"], "v": ["c", "b"]}.items():
        t = rng.random((12, 2))
        runs = pc.Ensemble(t=t, y=np.sin(t), bounds=dict.fromkeys(own, (0, 1)))
        emulator = pc.GPEmulator.fit(runs, progressbar=False, **PLAIN)
        sources[name] = emulator, pc.FieldData(y=[[0.4, 0.5]], noise_sd=0.1)
    model = pc.multi_source_model(sources, discrepancy=None)
    axes = pc.plot_pairs(pc.fit_map(model, restarts=1), model=model, parameters=["a", "b", "c"])
    assert [len(dots(axes[at])) for at in [(1, 0), (2, 0), (2, 1)]] == [2, 1, 2]
    np.testing.assert_allclose(np.sort(dots(axes[2, 1])[1], 0), np.sort(t[:, ::-1], 0))
    assert {"runs of u", "runs of v", "estimate"} <= set(words(axes))


def test_a_varying_parameter_shows_its_units(rough_prior):
    simulator = pc.Simulator(lambda x, t: t[0] * X, bounds={"slope": (0, 3)}, index=X)
    field = pc.FieldData(y=np.outer([1.0, 1.5, 2.0], X), noise_sd=0.01)
    model = pc.calibration_model(simulator, field, priors={"slope": pc.Varying()})
    ax = pc.plot_pairs(around(model, 0.1, 1.5), model=model)[0]
    [units] = [line for line in ax.lines if line.get_marker() == "v"]
    np.testing.assert_allclose(units.get_xdata(), [1, 1.5, 2], atol=0.01)
    assert ax.get_xlabel() == "slope, population mean"


def moments(model, variable):
    prior = draw_prior(model, variable, np.random.default_rng(0))
    mean = prior.weights @ prior.values
    return mean, np.sqrt(prior.weights @ (prior.values - mean) ** 2), prior.complete


def test_the_prior_follows_potentials_transforms_and_hierarchies():
    with pm.Model() as model:
        pair = pm.Uniform("pair", 0, 1, shape=2)
        pm.Potential("order", pt.where(pair[0] < pair[1], 0, -np.inf))
        tilted = pm.Normal("tilted", shape=1)
        pm.Potential("tilt", -((tilted - 2) ** 2) / 2)
        order = pm.distributions.transforms.ordered
        ranked = pm.Normal("ranked", shape=2, transform=order, initval=[-1, 1])
        child = pm.Normal("child", pm.Normal("parent", 3, 4), 3, shape=1)
        pm.Normal("data", child, 0.1, observed=[0.0])
        orphan = pm.Normal("orphan", pm.Flat("flat"), shape=1)
        rare = pm.Uniform("rare", 0, 1, shape=1)
        pm.Potential("needle", pt.where(rare < 1e-5, 0, -np.inf))
    root = np.pi**-0.5
    for variable, mean, sd in [
        (pair, [1 / 3, 2 / 3], 18**-0.5),
        (tilted, 1, 0.5**0.5),
        (ranked, [-root, root], (1 - 1 / np.pi) ** 0.5),
        (child, 3, 5),
    ]:
        found = moments(model, variable)
        np.testing.assert_allclose(found[0], mean, atol=0.05 * sd)
        np.testing.assert_allclose(found[1], sd, rtol=0.04)
        assert found[2]
    assert np.isnan(moments(model, orphan)[0]).all()
    assert not moments(model, rare)[2]


def test_the_drawn_prior_is_the_users_with_its_constraint():
    priors = {"_a": pm.Truncated.dist(pm.Gamma.dist(3, 8), upper=1)}
    with pc.calibration_model(SIMULATOR, FIELD, priors=priors) as model:
        pm.Potential("limit", pt.where(model["theta"][2] < 10 ** model["theta"][1], 0, -np.inf))
    axes = pc.plot_pairs(around(model), model=model)
    at, height = axes[0, 0].lines[0].get_xydata()[1:-1].T
    # The smoothing is chosen from the draws, so compare areas, which hardly depend on it.
    exact = stats.gamma.pdf(8 * at, 3)
    np.testing.assert_allclose(*(np.cumsum(h) / h.sum() for h in (height, exact)), atol=0.02)
    mesh = axes[2, 1].collections[0]
    b, k = mesh.get_coordinates()[:-1, :-1].transpose(2, 0, 1)
    empty, beyond = mesh.get_array().mask, np.log10(k) - b
    assert empty[beyond > 0.15].all() and not empty[beyond < -0.15].any()
