"""A function as the source of a model."""

from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pmcalib as pc
from pmcalib.likelihood.differences import Differences
from tests.discrepancies.gasp_support import log_density, unstarted
from tests.support import flat_posterior, posterior_at

X = np.array([2.0, 0.5, 1.0, 2.0, 3.0])
Y = np.array([0.8, 1.7, 1.2, 0.7, 0.4])
FIELD = pc.FieldData(x=X, y=Y, noise_sd=0.1)
BOUNDS = {"size": (1, 3), "rate": (0, 2)}


def decay(x, theta):
    return theta[0] * np.exp(-theta[1] * x[:, 0])


def slopes(x, theta):
    return np.column_stack([decay(x, theta) / theta[0], -x[:, 0] * decay(x, theta)])


def solved(x, theta):
    times, rate = x[:, 0], lambda t, y: -theta[1] * y
    return integrate.solve_ivp(rate, (0, times[-1]), theta[:1], t_eval=times, rtol=1e-7).y[0]


FORMS = {
    "numpy": {"fn": decay},
    "column": {"fn": lambda x, theta: decay(x, theta)[:, None]},
    "jacobian": {"fn": decay, "jacobian": slopes},
    "solver": {"fn": solved},
    "symbolic": {"fn": lambda x, theta: theta[0] * pt.exp(-theta[1] * x[:, 0]), "symbolic": True},
}


@pytest.mark.parametrize("form", FORMS)
def test_density_gradient_and_prediction(form):
    model = unstarted(pc.Simulator(bounds=BOUNDS, **FORMS[form]), FIELD)
    model = cloudpickle.loads(cloudpickle.dumps(model))
    theta, x = np.array([2.0, 1.0]), X[:, None]
    cost, gradient = flat_posterior(model, jacobian=False, terms=model.observed_RVs)(np.zeros(2))
    assert -cost == pytest.approx(stats.norm(decay(x, theta), 0.1).logpdf(Y).sum(), rel=1e-4)
    # At the centre of a range of width 2, theta moves half as fast as its logit.
    expected = (Y - decay(x, theta)) / 0.01 @ slopes(x, theta) / 2
    np.testing.assert_allclose(-gradient, expected, rtol=1e-3 if form == "solver" else 1e-8)
    new = np.array([[2.5], [0.1], [1.0], [0.1]])
    found = pc.predict(posterior_at(model, theta=theta), model=model, x=new)
    np.testing.assert_allclose(found["simulator"][0, 0], decay(new, theta), rtol=1e-4)


@pytest.mark.parametrize("symbolic", [False, True])
def test_curves_are_interpolated_from_the_index(symbolic):
    grid, y = np.arange(4.0), np.array([[1.0, 2.0], [0.4, 1.1]])
    simulator = pc.Simulator(
        lambda x, t: t[0] * x * grid, bounds={"a": (0, 2)}, index=grid, symbolic=symbolic
    )
    model = unstarted(simulator, pc.FieldData(x=[2, 1], y=y, index=[0.5, 2.25], noise_sd=1))
    expected = stats.norm(0.6 * np.outer([2, 1], [0.5, 2.25])).logpdf(y).sum()
    assert log_density(model, theta=[0.6]) == pytest.approx(expected)


def test_outputs_are_found_by_calling_and_matched_by_name():
    table = pc.Simulator(lambda x, t: pd.DataFrame({"b": 2 * t, "a": t}), bounds={"t": (0, 2)})
    field = pc.FieldData(y=pd.DataFrame({"a": [1.0], "b": [2.0]}), noise_sd=1)
    assert log_density(unstarted(table, field), theta=[1]) == pytest.approx(-np.log(2 * np.pi))
    curve = pc.Simulator(lambda x, t: t * [1, 2], bounds={"t": (0, 2)})
    model = unstarted(curve, pc.FieldData(y=[[1.0, 2.0]], noise_sd=1))
    assert log_density(model, theta=[1]) == pytest.approx(-np.log(2 * np.pi))
    with pytest.raises(ValueError, match="have no `index`"):
        unstarted(curve, field)


@pytest.mark.parametrize(
    ("low", "high", "point", "width"),
    [
        (0, 1, 0.0, 1),
        (0, 1, 1.0, 1),
        (0, 1, 1 - 1e-9, 1),
        (1e-7, 1e3, 2e-6, 1e-6),
        (0, 1e6, 0.5, 1),
        (1e9, 1e9 + 1, 1e9 + 0.4, 1),
    ],
)
def test_differences_are_accurate_and_stay_inside(low, high, point, width):
    def function(theta):
        assert low <= theta[0] <= high
        return np.exp(np.sin((theta - point) / width))

    at = np.array([point])
    differences = Differences(function, np.array([low]), np.array([high])).tuned(at)
    assert differences.jacobian(at, function(at)).item() * width == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("blur", [np.float32, lambda value: np.round(value, 6)])
def test_differences_lengthen_their_step_for_a_noisy_function(blur):
    def function(theta):
        return blur(np.exp(theta * [1, 2, 3])).astype(float)

    differences = Differences(function, np.array([-1.0]), np.array([1.0])).tuned(np.array([0.1]))
    at = np.array([0.3])
    found = differences.jacobian(at, function(at))[:, 0]
    np.testing.assert_allclose(found, [1, 2, 3] * function(at), rtol=1e-3)


def test_differences_step_away_from_failures():
    def function(theta):
        return np.where(theta > 0.5, np.nan, theta**2)

    at = np.array([0.5])
    slope = Differences(function, np.zeros(1), np.ones(1)).jacobian(at, function(at))
    assert slope.item() == pytest.approx(1)


@pytest.mark.parametrize("symbolic", [False, True])
def test_failures_are_rejected_and_reported(symbolic):
    def fn(x, theta):
        lib = pt if symbolic else np
        return theta[0] * lib.exp(-theta[1] * x[:, 0]) + 1e-9 * lib.sqrt(0.8 - theta[1])

    with pytest.warns(UserWarning, match="NaN or inf at .* 'rate'") as caught:
        model = pc.calibration_model(pc.Simulator(fn, bounds=BOUNDS, symbolic=symbolic), FIELD)
    assert len(caught) == 1
    found = pc.fit_map(model, restarts=2, method="mle").posterior["theta"][0, 0]
    residual = Y - decay(X[:, None], found.values)
    np.testing.assert_allclose(residual @ slopes(X[:, None], found.values), 0, atol=1e-5)


def test_a_small_failing_region_is_reported_when_it_is_met():
    def fn(x, theta):
        return decay(x, theta) * (np.nan if theta[1] > 1.9999 else 1)

    objective = flat_posterior(unstarted(pc.Simulator(fn, bounds=BOUNDS), FIELD))
    with pytest.warns(UserWarning, match="NaN or inf at theta"):
        assert objective(np.array([0, 20.0]))[0] == np.inf
    assert objective(np.array([0, 21.0]))[0] == np.inf


def raises_at_high_rates(x, theta):
    if theta[1] > 1.5:
        raise ZeroDivisionError("too stiff")
    return decay(x, theta)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fn": raises_at_high_rates}, RuntimeError, r"'rate': 1\.[5-9].*too stiff"),
        ({"fn": lambda x, t: t[0] * x * x.T}, ValueError, r"shape \(4, 4\) at theta = {'size'"),
        ({"fn": lambda x, t: t[0]}, ValueError, r"shape \(\) at theta"),
        ({"fn": lambda x, t: t[0] * np.ones(4)}, ValueError, r"must return \(3,\)"),
        ({"fn": lambda x, t: None}, TypeError, "NoneType at theta"),
        ({"fn": lambda x, t: pt.exp(t[0] * x)}, TypeError, "symbolic=True"),
        ({"fn": solved, "symbolic": True}, RuntimeError, "leave out `symbolic=True`"),
        ({"fn": lambda x, t: t, "symbolic": True}, ValueError, r"shape \(2,\) at theta"),
        ({"fn": decay, "jacobian": lambda x, t: slopes(x, t).T}, ValueError, "parameters last"),
        ({"fn": decay, "jacobian": slopes, "symbolic": True}, ValueError, "Leave out `jacobian`"),
        ({"fn": "model.exe"}, TypeError, "`fn` is a str"),
    ],
)
def test_errors_say_where_and_why(options, error, message):
    with pytest.raises(error, match=message):
        unstarted(pc.Simulator(bounds=BOUNDS, **options), FIELD)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fn": decay, "jacobian": lambda x, t: slopes(x, t) * [1, -1]}, "disagrees.*'rate'"),
        ({"fn": lambda x, t: decay(x - x[0], t)}, "depends on the other rows"),
        ({"fn": lambda x, t: decay(x, t) + np.random.default_rng().normal(0, 1e-3)}, "different"),
    ],
)
def test_likely_mistakes_get_a_warning(options, message):
    with pytest.warns(UserWarning, match=message):
        unstarted(pc.Simulator(bounds=BOUNDS, **options), FIELD)


def test_an_error_in_a_samplers_thread_is_logged_once(caplog):
    def fn(x, theta):
        return raises_at_high_rates(x, theta - [0, 0.4999])

    objective = flat_posterior(unstarted(pc.Simulator(fn, bounds=BOUNDS), FIELD))
    with ThreadPoolExecutor(1) as pool:
        errors = [pool.submit(objective, np.array([0, 20.0])).exception() for _ in range(3)]
    assert all(isinstance(error, RuntimeError) for error in errors)
    [record] = caplog.records
    assert "'rate': 1.9999" in record.getMessage()


def test_a_function_may_overwrite_its_arguments():
    def fn(x, theta):
        out = decay(x, theta)
        x[:], theta[:] = 0, 0
        return out

    found, expected = (
        log_density(unstarted(pc.Simulator(f, bounds=BOUNDS), FIELD), theta=[2, 1])
        for f in (fn, decay)
    )
    assert found == expected
