"""`emulate`. Its agreement with each emulator is in `tests/contracts`."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import pmcalib as pc
from tests.support import evaluate, interpret

BOUNDS, X = {"a": (0, 2), "b": (0, 1)}, np.array([3.0, 1.0, 3.0])
LINE = pc.CustomEmulator(lambda x, t: (t[:, 0] * x[:, 0] + t[:, 1], t[:, 1]), bounds=BOUNDS)


def test_every_form_of_theta():
    a, b = pt.constant(1.5), pt.constant(0.5)
    forms = [pt.stack([a, b]), [a, 0.5], {"B": b, "a": 1.5}, [1.5, 0.5], {"b": 0.5, "a": 1.5}]
    for theta in [*forms, pytensor.shared(np.array([[1.5, 0.5]]))]:
        mean, sd = pc.emulate(LINE, theta, x=X)
        assert mean.type.shape == sd.type.shape == (3,)
        np.testing.assert_allclose(evaluate(mean, sd), [1.5 * X + 0.5, [0.5] * 3])
    slopes = np.array([2.0, 1.0, 0.5])
    for theta in ({"a": slopes, "b": 0.5}, {"a": pt.constant(slopes), "b": b}):
        np.testing.assert_allclose(evaluate(*pc.emulate(LINE, theta, x=X))[0], slopes * X + 0.5)


@pytest.mark.parametrize("kind", ["NumPy", "PyTensor", "custom"])
def test_gradients_are_finite_where_the_sd_is_zero(kind):
    source = LINE
    if kind != "custom":
        options = {"bounds": BOUNDS, "symbolic": kind == "PyTensor"}
        source = pc.Simulator(lambda x, t: t[0] * x[:, 0] + t[1], **options)
    theta = pt.vector()
    mean, sd = pc.emulate(source, theta, x=X)
    run = interpret([theta], [mean, sd, pytensor.grad((mean + sd).sum(), theta)])
    found = run(np.array([1.0, 0.0]))
    np.testing.assert_allclose(np.concatenate(found), [*X, 0, 0, 0, 7, 3], rtol=1e-6)


@pytest.mark.parametrize("kind", ["GPEmulator", "LocalGPEmulator", "PPGaSPEmulator"])
def test_many_runs_and_several_variables_take_no_short_cut(kind):
    rng, times, sites = np.random.default_rng(0), np.arange(1.0, 4), np.linspace(0.1, 0.9, 30)
    x, t = rng.random((300, 1)), rng.uniform(0, [2, 1], (300, 2))
    y = np.abs(np.sin(3 * x * t[:, :1])) + t[:, 1:] * times
    runs = pc.Ensemble(x=x, t=t, y={"u": y, "v": 5 * y}, index=times, bounds=BOUNDS)
    options = {"kernel": "matern32", "lengthscales": [1, 1, 1], "nugget": 1e-6}
    options |= {"n_global": 40} if kind == "LocalGPEmulator" else {}
    emulator = getattr(pc, kind).fit(runs, progressbar=False, **options)
    wanted = emulator.predict(t=[1.1, 0.3], x=sites)
    mean, sd = evaluate(*pc.emulate(emulator, pt.constant([1.1, 0.3], dtype="float64"), x=sites))
    np.testing.assert_allclose(mean, wanted["mean"], rtol=1e-6, strict=True)
    np.testing.assert_allclose(sd, wanted["sd"], rtol=1e-4, strict=True)


def test_refusals():
    for theta, x, message in [
        (pt.zeros(3), X, r"must have shape \(2,\)"),
        ({"a": pt.constant(1.0)}, X, "missing 'b'"),
        ([1, 2, 3], X, "`theta` has 1 columns"),
        (pt.zeros((2, 2)), X, "`theta` has 2 rows"),
        ([1, 1], pt.constant(X), "sites must be fixed"),
        ([1, 1], None, "give `x`"),
    ]:
        with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
            pc.emulate(LINE, theta, x=x)
