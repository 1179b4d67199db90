"""`CustomEmulator`. What it shares with every emulator is in `tests/contracts`."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import pmcalib as pc
from tests.support import flat_posterior, log_likelihood, posterior_at

BOUNDS, GRID, THETA = {"a": (0.5, 2.0), "b": (0.0, 1.0)}, np.linspace(0, 2, 5), np.array([1.1, 0.4])
X, TIMES = np.array([0.3, 0.9, 0.3]), np.array([0.25, 0.5, 1.2, 1.9])
READ = np.array([np.interp(TIMES, GRID, row) for row in np.eye(len(GRID))]).T


def curve(x, t):
    a, b = t[:, :1], t[:, 1:]
    mean = np.exp(-a * x * GRID) + b**2
    factor = 0.05 * np.dstack([mean, a * np.sin(GRID + b + x)])
    sd = np.sqrt(np.sum(factor**2, axis=2) + (0.02 * a * (1 + GRID)) ** 2)
    jacobian = np.dstack([-x * GRID * np.exp(-a * x * GRID), 2 * b + 0 * mean])
    return {"mean": mean, "sd": sd, "factor": factor, "jacobian": jacobian}


def emulator(*keys, **changes):
    def predict(x, t):
        assert (t >= [0.5, 0]).all() and (t <= [2, 1]).all()
        parts = curve(x, t)
        answer = {key: parts[key] for key in ("mean", "sd", *keys)}
        return answer | {key: change(parts[key]) for key, change in changes.items()}

    return pc.CustomEmulator(predict, bounds=BOUNDS, index=GRID)


Y = np.random.default_rng(0).normal(curve(X[:, None], THETA[None])["mean"] @ READ.T, 0.05)
FIELD = pc.FieldData(x=X, y=Y, index=TIMES, noise_sd=0.05)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("kind", ["white", "factor", "exact"])
def test_density_with_replicates_between_outputs(kind, correlated):
    noise = 0.05**2 * (0.6 * correlated) ** np.abs(np.subtract.outer(range(4), range(4)))
    field = pc.FieldData(x=X, y=Y, index=TIMES, noise_cov=noise) if correlated else FIELD
    source = {"white": emulator(), "factor": emulator("factor"), "exact": emulator(sd=lambda _: 0)}
    model = pc.calibration_model(source[kind], field)
    parts = curve(X[:, None], THETA[None])
    factor = (READ @ parts["factor"]).reshape(12, 2) * (kind == "factor")
    errors = factor @ factor.T * np.kron(X[:, None] == X, np.ones((4, 4)))
    same = np.kron(X[:, None] == X, np.eye(4)) > 0
    errors = np.where(same, (parts["sd"] ** 2 @ READ.T).ravel() * (kind != "exact"), errors)
    dense = stats.multivariate_normal(
        (parts["mean"] @ READ.T).ravel(), errors + linalg.block_diag(*[noise] * 3)
    )
    assert log_likelihood(model, theta=THETA) == pytest.approx(dense.logpdf(Y.ravel()))
    drawn = pc.predict(posterior_at(model, 5, theta=THETA), model=model, x=[5], progressbar=False)
    assert np.isfinite(drawn.observation).all()


@pytest.mark.parametrize("point", [[0.3, -0.4], [14, -14]], ids=["inside", "at the bounds"])
def test_every_way_to_a_gradient_agrees(point):
    def through(*kinds):
        def predict(x, t):
            parts = curve(x.astype("float32"), t.astype("float32"))
            answer = {key: parts[key].astype("float32") for key in ("mean", "sd", "factor")}
            return {key: value.astype(kinds[-1]) for key, value in answer.items()}

        return pc.CustomEmulator(predict, bounds=BOUNDS, index=GRID)

    def slope(source):
        model = pc.calibration_model(source, FIELD, reparametrize=False)
        return flat_posterior(model, jacobian=False)(np.array(point, dtype=float))[1]

    exact = slope(emulator("factor", "jacobian"))
    close = {"atol": 2e-3 * np.abs(exact).max()}
    np.testing.assert_allclose(slope(emulator("factor")), exact, **close)
    np.testing.assert_allclose(slope(through("float32")), exact, **close)
    if point[0] < 1:
        np.testing.assert_allclose(slope(through("float64")), exact, rtol=0.02)


def test_a_gradient_takes_one_call_beyond_the_value():
    calls = []
    model = pc.calibration_model(emulator(sd=lambda sd: calls.append(len(sd)) or sd), FIELD)
    objective = flat_posterior(model)
    calls.clear()
    objective(objective.centre)
    assert calls == [2, 8]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mean": np.transpose}, "`mean` with shape.*transposed"),
        ({"sd": lambda sd: sd[:, 0]}, "`sd` with shape"),
        ({"sd": np.negative}, "negative `sd`"),
        ({"sd": lambda sd: None}, "return 0"),
        ({"factor": lambda f: 3 * f}, "larger than `sd`"),
        ({"factor": lambda f: f[:, :, 0]}, "`factor` with shape.*rank"),
        ({"factor": lambda f: f[:, :, : 1 + (len(f) > 2)]}, "had rank 1"),
        ({"jacobian": lambda j: j.swapaxes(1, 2)}, "`jacobian` with shape"),
        ({"mean": lambda m: np.where(m > 1.8, np.nan, m)}, "NaN or inf in `mean`.*narrow"),
        ({"mean": lambda m: m - m.mean()}, "depends on the other points"),
        ({"mean": lambda m: m[9999]}, "raised IndexError"),
    ],
)
def test_a_bad_answer_is_refused_when_the_model_is_built(changes, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        pc.calibration_model(emulator(**changes), FIELD)


def test_a_wrong_jacobian_and_a_random_answer_are_noticed():
    with pytest.raises(UserWarning, match="`jacobian` disagrees"):
        pc.calibration_model(emulator(jacobian=np.negative), FIELD)
    with pytest.raises(UserWarning, match="two different answers"):
        pc.calibration_model(emulator(mean=lambda m: np.random.default_rng().normal(m)), FIELD)


def test_refusals(tmp_path):
    for result, message in [(np.ones(2), "must return `.mean, sd"), ({"mean": 1}, "must have")]:
        with pytest.raises((TypeError, ValueError), match=message):
            pc.CustomEmulator(lambda x, t, r=result: r, bounds=BOUNDS).predict(t=THETA)
    with pytest.raises(TypeError, match="`CustomEmulator` stores no runs"):
        pc.cross_validate(emulator())
    unplaced = pc.CustomEmulator(curve, bounds=BOUNDS, controls="h")
    with pytest.raises(ValueError, match="Give `CustomEmulator` one"):
        pc.calibration_model(unplaced, FIELD)
    with pytest.raises(ValueError, match="`x` is missing"):
        unplaced.predict(t=THETA)
    with pytest.raises(ValueError, match="field data have no `x`"):
        pc.calibration_model(unplaced, pc.FieldData(y=Y))


def test_controls_and_labels_go_by_name():
    def predict(x, t):
        value = x["h"].to_numpy() * t[:, 0] + (x["metal"] == "tin").to_numpy()
        assert list(x) == ["h", "metal"]
        return pd.DataFrame({"v": -value, "u": value}), 0.1

    x = pd.DataFrame({"metal": ["tin", "lead"], "h": [1.0, 2.0]})
    for index in (None, ["u", "v"]):
        source = pc.CustomEmulator(predict, bounds=BOUNDS, controls=["h", "metal"], index=index)
        np.testing.assert_allclose(source.predict(t=THETA, x=x)["mean"].sel(index="u"), [2.1, 2.2])
        field = pc.FieldData(x=x, y=pd.DataFrame({"u": [2.1, 2.2]}), noise_sd=0.1)
        expected = 2 * stats.norm.logpdf(0, scale=0.02**0.5)
        model = pc.calibration_model(source, field)
        assert log_likelihood(model, theta=THETA) == pytest.approx(expected)


def test_analyses_of_the_emulator_alone():
    def predict(x, t):
        return t[:, 0] + 3 * x[:, 0], 0.1

    rng = np.random.default_rng(0)
    x, t = rng.random(40), rng.uniform([0.5, 0], [2, 1], (40, 2))
    runs = pc.Ensemble(x=x, t=t, y=t[:, 0] + 3 * x + 0.05, bounds=BOUNDS)
    plain = pc.CustomEmulator(predict, bounds=BOUNDS)
    ranged = pc.CustomEmulator(predict, bounds=BOUNDS, controls={"h": (0, 1)})
    for source in (plain, ranged):
        assert pc.cross_validate(source, runs).rmse == pytest.approx(0.05)
    options = {"random_seed": 0, "progressbar": False}
    np.testing.assert_allclose(pc.sobol_indices(ranged, **options).total, [0.8, 0.2, 0], atol=0.02)
    np.testing.assert_allclose(
        pc.sobol_indices(plain, x=[0.5], **options).total.squeeze(), [1, 0], atol=0.02
    )
    with pytest.raises(UserWarning, match="outside the design"):
        pc.calibration_model(ranged, pc.FieldData(x=[0.5, 3], y=[2, 10]))


@pytest.mark.parametrize("build", [pc.flagp_model, pc.sgasp_model, pc.svdgp_model, pc.oss_model])
def test_every_preset_takes_it(build):
    assert "theta" in build(emulator("factor"), FIELD)


def test_several_sources_add_their_densities():
    sources = {"one": (emulator("factor"), FIELD), "two": (emulator(), FIELD)}
    model = pc.multi_source_model(sources, discrepancy=None)
    each = [log_likelihood(pc.calibration_model(*pair), theta=THETA) for pair in sources.values()]
    assert log_likelihood(model, theta=THETA) == pytest.approx(sum(each))
    drawn = pc.predict(posterior_at(model, 5, theta=THETA), model=model, progressbar=False)
    assert np.isfinite(drawn.reality).all()
