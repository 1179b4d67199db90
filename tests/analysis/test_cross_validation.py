import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmcalib as pc
from tests.support import PLAIN, altered


def simulate(t):
    s = np.linspace(0, 1, 6)
    return np.sin(4 * t[:, :1] + 3 * s) * np.exp(t[:, 1:2] * s) + np.abs(t[:, 2:] - 0.4)


def make_runs(n, seed=0, scale=1.0, offset=0.0):
    t = pd.DataFrame(np.random.default_rng(seed).random((n, 3)), columns=["a", "b", "c"])
    y = offset + scale * simulate(t.to_numpy())
    return pc.Ensemble(t=t, y=y, index=np.linspace(0, 1, 6), bounds=dict.fromkeys(t, (0, 1)))


def fit(kind, runs, **options):
    return kind.fit(runs, kernel="matern52", progressbar=False, **{"n_basis": 3} | options)


@pytest.fixture(scope="module")
def runs():
    return make_runs(60)


@pytest.fixture(scope="module")
def emulator(runs):
    return fit(pc.GPEmulator, runs, n_basis=None)


def without(emulator, dropped):
    """The same hyperparameters and basis, on fewer runs."""
    kept = np.flatnonzero(~dropped)
    fields = {"points": emulator._core.points[kept], "weights": emulator._core.weights[kept]}
    if isinstance(emulator, pc.LocalGPEmulator):
        fields["global_rows"] = np.flatnonzero(np.isin(kept, emulator._core.global_rows))
    return altered(emulator, **fields)


@pytest.mark.parametrize("n_folds", [4, 25, 60])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("GPEmulator", {}),
        ("LocalGPEmulator", {}),
        ("LocalGPEmulator", {"n_global": 25, "n_neighbors": 8}),
        ("LocalGPEmulator", {"n_global": 58, "n_neighbors": 8}),
        ("LocalGPEmulator", {"algorithm": "paper", "n_neighbors": 12}),
    ],
)
def test_closed_form_equals_dropping_the_fold(runs, kind, options, n_folds):
    emulator = fit(getattr(pc, kind), runs, **options)
    fold, rows = np.random.default_rng(1).permutation(60) % n_folds, np.arange(0, 60, 2)
    left = emulator._core.leave_out(rows, fold)
    for k, row in enumerate(rows):
        slow = without(emulator, fold == fold[row]).predict(t=runs.t.iloc[[row]])
        np.testing.assert_allclose(left.mean[k], slow["mean"][0], atol=1e-6)
        np.testing.assert_allclose((left.variance + left.unseen)[k], slow["sd"][0] ** 2, rtol=1e-4)


@pytest.mark.parametrize("prob", [0.5, 0.95])
def test_scores_of_a_hold_out_follow_their_definitions(emulator, prob):
    test = make_runs(50, seed=1)
    result, predicted = pc.cross_validate(emulator, test, prob=prob), emulator.predict(t=test.t)
    y, (low, high) = test.y, stats.norm.interval(prob, predicted["mean"], predicted["sd"])
    score = high - low + 2 / (1 - prob) * ((low - y) * (y < low) + (y - high) * (y > high))
    assert result.rmse == pytest.approx(np.sqrt(np.mean((predicted["mean"].values - y) ** 2)))
    assert result.coverage == pytest.approx(np.mean((low <= y) & (y <= high)))
    assert result.interval_score == pytest.approx(score.mean())
    np.testing.assert_allclose(result.interval_score_by_output, score.mean(axis=0))


def test_training_runs_are_recognised_however_they_are_arranged(runs, emulator):
    expected, new = pc.cross_validate(emulator, runs), make_runs(5, seed=2)
    assert expected.rmse > 3 * np.std(emulator.predict(t=runs.t)["mean"].values - runs.y)
    t = pd.concat([runs.t[::-1], new.t], ignore_index=True)[["c", "a", "b"]].astype("float32")
    y = np.vstack([runs.y[::-1], new.y])[:, ::-1]
    result = pc.cross_validate(emulator, pc.Ensemble(t=t, y=y, index=np.linspace(1, 0, 6)))
    np.testing.assert_allclose(result["true"][:60], expected["true"][::-1])
    np.testing.assert_allclose(result["mean"][:60], expected["mean"][::-1])
    np.testing.assert_allclose(result["mean"][60:], emulator.predict(t=new.t)["mean"], atol=1e-5)


def test_stored_runs_serve_unless_the_basis_is_short(runs, emulator):
    alone, given = pc.cross_validate(emulator), pc.cross_validate(emulator, runs)
    assert alone.rmse == pytest.approx(given.rmse.item(), rel=0.01)
    short = fit(pc.GPEmulator, runs, n_basis=1, **PLAIN)
    with pytest.warns(UserWarning, match="outside the basis"):
        alone = pc.cross_validate(short)
    assert alone.rmse == pytest.approx(pc.cross_validate(short, runs).rmse.item(), rel=0.05)


def test_a_class_never_sees_the_runs_that_it_predicts(runs):
    y = runs.y
    y[7] += 100
    spoiled = pc.Ensemble(t=runs.t, y=y, index=np.linspace(0, 1, 6), bounds=runs.bounds)
    options = {"folds": 3, "n_basis": 2, "kernel": "gaussian", "random_seed": 4}
    clean, dirty = (pc.cross_validate(pc.GPEmulator, r, **options) for r in (runs, spoiled))
    np.testing.assert_allclose(dirty["mean"][7], clean["mean"][7])
    assert np.isclose(dirty["mean"], clean["mean"]).all(axis=1).sum() == 20


def test_replicates_are_left_out_together():
    rng = np.random.default_rng(0)
    t, y = (np.repeat(rng.random(shape), 2, axis=0) for shape in [(20, 2), 20])
    runs = pc.Ensemble(t=t, y=y + 1e-3 * rng.normal(size=40))
    # Nothing but its twin could predict a run.
    for source in (pc.GPEmulator.fit(runs), pc.GPEmulator):
        assert pc.cross_validate(source, runs).rmse > 0.7 * y.std()


def test_units_and_constant_outputs_change_no_conclusion(runs):
    plain, other = fit(pc.GPEmulator, runs), make_runs(60, scale=1e9, offset=1e13)
    padded = pc.Ensemble(
        t=other.t, y=np.pad(other.y, [(0, 0), (0, 30)]), index=np.arange(36.0), bounds=other.bounds
    )
    expected = pc.cross_validate(plain, runs, prob=0.5)
    result = pc.cross_validate(fit(pc.GPEmulator, padded), padded, prob=0.5)
    assert result.coverage == pytest.approx(expected.coverage.item(), abs=0.01)
    np.testing.assert_allclose(result.rmse_by_output[:6], 1e9 * expected.rmse_by_output, rtol=0.01)


def test_a_sample_of_runs_gets_the_same_predictions(runs, emulator):
    whole, part = (pc.cross_validate(emulator, runs, max_runs=n) for n in (None, 10))
    assert part.sizes["run"] == 10
    np.testing.assert_allclose(part["mean"], whole["mean"].sel(run=part.run))


def test_mistakes_are_named(runs, emulator):
    for arguments, options, error, match in [
        ((runs, pc.GPEmulator), {}, TypeError, "cross_validate.GPEmulator, runs"),
        ((pc.GPEmulator,), {}, TypeError, "`runs`"),
        ((emulator,), {"n_basis": 2}, TypeError, "already fitted"),
        ((emulator,), {"folds": 1}, ValueError, "`folds`"),
        ((emulator,), {"folds": 61}, ValueError, "60 distinct"),
        ((emulator,), {"prob": 95}, ValueError, "`prob`"),
        ((emulator, pc.Ensemble(t=runs.t, y=runs.y, index=range(6))), {}, ValueError, "`index`"),
    ]:
        with pytest.raises(error, match=match):
            pc.cross_validate(*arguments, **options)
