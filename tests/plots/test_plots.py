from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.axes import Axes
from matplotlib.text import Text

import pmcalib as pc
from tests.plots.output_kinds import CONTROL, COST, DEPTH, KINDS, LABELS, RATE, THETA, TIME, problem
from tests.support import posterior_at

PLOTS = ("runs", "basis", "validation", "main_effects", "prediction")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@cache
def calibrated(kind):
    """A posterior at one point, and its model."""
    runs, field, emulator = problem(kind)
    basis = runs.y.reshape(len(runs), -1).std(axis=0)[:, None]
    priors = {"discrepancy_sd": 0.3 * np.sqrt(np.mean(basis**2)), "discrepancy_lengthscale": 0.5}
    model = pc.calibration_model(
        emulator, field, discrepancy=pc.BasisDiscrepancy(basis), priors=priors
    )
    return posterior_at(model, draws=60, theta=THETA), model


def predict(kind, **options):
    idata, model = calibrated(kind)
    return pc.predict(idata, model=model, random_seed=0, progressbar=False, **options)


def draw(plot, kind, **options):
    runs, field, emulator = problem(kind)
    if plot == "main_effects":
        return pc.plot_main_effects(emulator, n_samples=4, progressbar=False, **options)
    arguments = {
        "runs": lambda: (runs, field),
        "basis": lambda: (emulator,),
        "validation": lambda: (pc.cross_validate(emulator, runs),),
        "prediction": lambda: (predict(kind), field),
    }
    return getattr(pc, f"plot_{plot}")(*arguments[plot](), **options)


def words(axes):
    """All the text of a figure, once it has been laid out: a bad formula fails only then."""
    figure = np.ravel(axes)[0].figure
    figure.set_layout_engine("none")
    figure.draw_without_rendering()
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def values(field):
    return field.to_frame()["y"].to_numpy()


def dots(ax):
    """The measurements on `ax`, `(points, 2)`."""
    return np.vstack([np.empty((0, 2)), *(bars[0].get_xydata() for bars in ax.containers)])


def expected_names(plot, kind):
    outputs = {"curve": [TIME], "labels": LABELS, "image": [TIME, DEPTH], "scalar": []}
    names = outputs.get(kind, [TIME, *LABELS[:2]])
    if plot == "validation":
        return LABELS[:2] * (kind == "variables")
    if plot == "main_effects":
        return [*names, COST, RATE, CONTROL]
    return [*names, *[CONTROL] * (plot == "prediction" or (plot, kind) == ("runs", "scalar"))]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("plot", PLOTS)
def test_every_plot_shows_the_users_names(plot, kind):
    axes = draw(plot, kind)
    assert all(isinstance(ax, Axes) and ax.has_data() for ax in np.ravel(axes))
    text = words(axes)
    assert [name for name in expected_names(plot, kind) if name not in text] == []


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("plot", PLOTS)
def test_every_plot_draws_on_one_given_axes(plot, kind):
    ax = plt.subplots()[1]
    assert draw(plot, kind, ax=ax, output=LABELS[1] if kind == "variables" else None) is ax
    assert ax.has_data() and len(plt.get_fignums()) == 1


def test_a_scalar_prediction_is_drawn_in_order_with_its_band_and_residuals():
    x, field = np.array([0.9, 0.1, 0.5, 0.3, 0.7]), problem("scalar")[1]
    prediction, order = predict("scalar", x={CONTROL: x}), np.argsort(x)
    given = plt.subplots(3)[1]
    axes = pc.plot_prediction(prediction, field, prob=0.8, ax=given)
    assert list(axes) == list(given)
    for ax, name in zip(axes, ["simulator", "discrepancy", "reality"], strict=True):
        draws = prediction[name].values[0][:, order]
        np.testing.assert_allclose(ax.lines[0].get_xydata().T, [x[order], draws.mean(axis=0)])
        band = ax.collections[name == "reality"].get_paths()[0].vertices
        np.testing.assert_allclose(
            np.unique(band[:, 1]), np.unique(np.quantile(draws, [0.1, 0.9], 0))
        )
    np.testing.assert_allclose(dots(axes[2]).T, [np.linspace(0.1, 0.9, 9), values(field)])
    simulator = prediction.simulator.mean(["chain", "draw"])[order]
    np.testing.assert_allclose(dots(axes[1])[::2, 1], values(field)[::2] - simulator)


def test_data_appear_only_at_their_own_site_and_output():
    field, y = problem("curve")[1], values(problem("curve")[1]).reshape(3, 15)
    prediction = predict("curve", x={CONTROL: [0.7, 0.5]})
    np.testing.assert_allclose(dots(pc.plot_prediction(prediction, field)[-1])[:, 1], y[1])
    at_one_time = pc.plot_prediction(prediction.isel(index=[4]), field)[-1]
    assert at_one_time.get_xlabel() == CONTROL
    np.testing.assert_allclose(dots(at_one_time)[:, 1], y[:, 4])

    field, y = problem("labels")[1], values(problem("labels")[1]).reshape(3, 3)
    ax = pc.plot_prediction(predict("labels"), field, output=LABELS[1])[-1]
    np.testing.assert_allclose(dots(ax)[:, 1], y[:, 1])
    np.testing.assert_allclose(
        dots(pc.plot_runs(*problem("labels")[:2], output="É"))[:, 1], y[:, 2]
    )


def test_each_variable_gets_its_own_data():
    runs, field, _ = problem("variables")
    prediction = predict("variables")
    own = field.to_frame().groupby("output").get_group(LABELS[1])["y"].to_numpy()
    for ax in [
        pc.plot_runs(runs, field)[1],
        pc.plot_prediction(prediction, field)[1, -1],
        pc.plot_prediction(prediction.sel(output=LABELS[1]), field)[-1],
    ]:
        np.testing.assert_allclose(dots(ax)[:, 1], own)
    mean = prediction.reality.sel(output=LABELS[1], site=0).mean(["chain", "draw"])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), mean)


def test_one_source_is_drawn_at_a_time_with_its_bias():
    sim = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds={"a": (0, 2)})
    x = np.linspace(0, 1, 6)
    fields = {key: pc.FieldData(x=x, y=x + b, noise_sd=0.1) for key, b in [("u", 0.3), ("v", 0)]}
    sources = {key: (sim, field) for key, field in fields.items()}
    model = pc.multi_source_model(sources, discrepancy=None, measurement_bias=True)
    prediction = pc.predict(pc.fit_map(model, restarts=1), model=model, draws=20, random_seed=0)
    with pytest.raises(ValueError, match="source='u'"):
        pc.plot_prediction(prediction)
    own = prediction.sel(source="u")
    ax = pc.plot_prediction(own, fields["u"])[1]
    assert ax.get_title() == "Measurement bias"
    np.testing.assert_allclose(dots(ax)[:, 1], x + 0.3 - own.reality.mean(["chain", "draw"]))


def test_an_image_is_the_right_way_up_on_a_grid_or_scattered():
    rng = np.random.default_rng(0)
    grid = rng.permutation(np.argwhere(np.ones((4, 3)))).astype(float)
    for index in (grid, grid * [1e-9, 1e9] + rng.random((12, 2)) * [1e-10, 1e8]):
        y = np.tile(10 * grid[:, 0] + grid[:, 1], (3, 1))
        ax = pc.plot_runs(pc.Ensemble(t=[1.0, 2, 3], y=y, index=index))[0]
        expected = 10 * np.arange(4) + np.arange(3)[:, None] if index is grid else y[0]
        np.testing.assert_allclose(ax.collections[0].get_array(), expected)


def test_categories_and_three_coordinates():
    rng = np.random.default_rng(0)
    kind, t = np.array(["$_$", "b", "é"])[np.arange(24) % 3], rng.random(24)
    runs = pc.Ensemble(x={"alloy": kind}, t=t, y=t + (kind == "b"))
    field = pc.FieldData(x={"alloy": ["é", "b"]}, y=[0.5, 1.5], noise_sd=0.1)
    ax = pc.plot_runs(runs, field)
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert [names[round(at)] for at in dots(ax)[:, 0]] == ["é", "b"]
    emulator = pc.GPEmulator.fit(runs, progressbar=False)
    assert "$_$" in words(pc.plot_main_effects(emulator, n_samples=4))
    model = pc.calibration_model(emulator, field)
    prediction = pc.predict(
        posterior_at(model, 9, theta=[0.5]), model=model, x={"alloy": ["b", "$_$"]}, random_seed=0
    )
    np.testing.assert_allclose(dots(pc.plot_prediction(prediction, field)), [[0, 1.5]])

    index = rng.random((8, 3))
    runs = pc.Ensemble(t=t, y=rng.random((24, 8)), index=index)
    ax = pc.plot_runs(runs, pc.FieldData(y=[[0.1, 0.2]], index=index[[5, 2]]))
    np.testing.assert_allclose(dots(ax), [[5, 0.1], [2, 0.2]])


def test_validation_and_basis_plots_show_the_right_numbers():
    runs, _, emulator = problem("curve")
    result = pc.cross_validate(emulator, runs, prob=0.5)
    scatter, errors = pc.plot_validation(result)
    np.testing.assert_allclose(np.sort(dots(scatter)[:, 0]), np.sort(runs.y.ravel()))
    assert f"{float(result.rmse):.3g}" in scatter.get_title()
    assert f"50% intervals cover {float(result.coverage):.1%}" in errors.get_title()
    values = np.linalg.svd(runs.y - runs.y.mean(axis=0), compute_uv=False) ** 2
    heights = [bar.get_height() for bar in pc.plot_basis(emulator)[1].patches]
    np.testing.assert_allclose(heights[:4], 100 * values[:4] / values.sum())


def test_main_effects_are_in_natural_units():
    simulator = pc.Simulator(lambda x, t: t[0] ** 2 + t[1], bounds={"a": (1, 3), "b": (0, 10)})
    a, y = pc.plot_main_effects(simulator)[0].lines[0].get_xydata().T
    assert (a[0], a[-1]) == (1, 3)
    np.testing.assert_allclose(y, a**2 + 5, atol=0.01)


def test_mistakes_are_named():
    runs, field, emulator = problem("curve")
    by_position = pc.FieldData(x={CONTROL: [0.5]}, y=runs.y[:1])
    other_grid = predict("curve", index=np.linspace(0, 1, 15))
    for call, error, match in [
        (lambda: pc.plot_prediction(other_grid, by_position), ValueError, "cannot be matched"),
        (lambda: pc.plot_prediction(calibrated("curve")[0]), TypeError, "Call `predict`"),
        (lambda: pc.plot_prediction(other_grid.isel(site=0)), ValueError, r"isel\(site=\[0\]\)"),
        (lambda: pc.plot_validation(emulator), TypeError, "Call `cross_validate`"),
        (lambda: pc.plot_basis(runs), TypeError, "no basis"),
        (lambda: pc.plot_runs(runs, problem("labels")[1]), ValueError, "same kind"),
        (lambda: pc.plot_runs(runs, field, output="a"), ValueError, "`output`"),
        (lambda: pc.plot_runs(runs, ax=plt.figure()), TypeError, "`ax`"),
        (lambda: draw("runs", "variables", ax=plt.subplots()[1]), ValueError, "one `output`"),
        (lambda: draw("runs", "variables", output="a"), ValueError, "unknown name 'a'"),
    ]:
        with pytest.raises(error, match=match):
            call()


def test_sobol_indices_are_drawn_with_their_pairs():
    bounds = dict.fromkeys(["_a", "$b_$", "c"], (-1, 1))
    simulator = pc.Simulator(lambda x, t: t[0] * t[2] + t[1] / 2, bounds=bounds)
    result = pc.sobol_indices(simulator, n_samples=64, pairwise=True)
    bars, pairs = pc.plot_main_effects(result)
    heights = [bar.get_height() for bar in bars.patches]
    np.testing.assert_allclose(heights, [*result.total, *result.main])
    assert [own.get_text() for own in pairs.get_xticklabels()] == ["_a", "$b_$"]
    assert [own.get_text() for own in pairs.get_yticklabels()] == ["$b_$", "c"]
    assert pairs.images[0].get_array()[1, 0] == result.pairwise.sel(input="c", other_input="_a")
    assert "with its interactions" in words(bars)
    assert isinstance(pc.plot_main_effects(result[["main", "total"]]), Axes)
    with pytest.raises(ValueError, match="finished indices"):
        pc.plot_main_effects(result, output="a")
