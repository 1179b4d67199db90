"""GPEmulator and LocalGPEmulator."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import pmcalib as pc
from pmcalib.data.tables.outputs import Outputs
from pmcalib.emulators.basis import decomposition as basis
from tests.gp.test_kernels import plain_correlation
from tests.support import PLAIN, set_memory

GRID = np.linspace(0, 1, 40)
BOUNDS = {"a": (0, 1), "b": (0, 1)}


def curves(t, grid=GRID):
    return np.sin(5 * t[:, :1] * grid) + t[:, 1:] * np.exp(-(((grid - t[:, :1]) / 0.3) ** 2))


def make_runs(count=60, seed=0):
    t = np.random.default_rng(seed).random((count, 2))
    return pc.Ensemble(t=t, y=curves(t), index=GRID, bounds=BOUNDS)


def scores(emulator, t, y):
    prediction = emulator.predict(t=t)
    error = prediction["mean"].to_numpy() - y
    return np.sqrt(np.mean(error**2)), np.mean(np.abs(error) < 1.96 * prediction["sd"].to_numpy())


TEST = np.random.default_rng(9).random((200, 2))


def test_the_papers_algorithm_matches_lagp(reference):
    r = reference("local_gp")
    runs = pc.Ensemble(t=r["X"], y=r["y"])
    options = {"lengthscales": np.sqrt(r["lengthscales"]), "nugget": r["nugget"], "center": False}
    emulator = pc.LocalGPEmulator.fit(runs, algorithm="paper", n_neighbors=r["m"], **options)
    prediction = emulator.predict(t=r["x_test"])
    np.testing.assert_allclose(prediction["mean"], r["mean"], rtol=1e-8)
    np.testing.assert_allclose(
        prediction["sd"] ** 2 * (r["m"] - 2) / r["m"], r["s2"], rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("n_global", [25, 80])
def test_global_and_local_runs_give_the_dense_gp_on_both(n_global):
    t = np.random.default_rng(1).random((80, 2))
    y = np.sin(4 * t[:, 0]) + t[:, 1]
    options = {
        "kernel": "matern52",
        "lengthscales": pd.Series({"b": 0.9, "a": 0.4}),
        "nugget": 1e-4,
    }
    runs = pc.Ensemble(t=t, y=y, bounds=BOUNDS)
    emulator = pc.LocalGPEmulator.fit(runs, n_global=n_global, n_neighbors=7, **options, **PLAIN)
    prediction, rates = emulator.predict(t=TEST[:5]), 1 / np.array([0.4, 0.9])
    others = np.setdiff1d(range(80), emulator._core.global_rows)
    for i, point in enumerate(TEST[:5]):
        near = others[np.argsort(np.sum(((t[others] - point) * rates) ** 2, axis=1))[:7]]
        rows = np.concatenate([emulator._core.global_rows, near])
        k = plain_correlation(2, rates, t[rows], t[rows]) + 1e-4 * np.eye(len(rows))
        cross = plain_correlation(2, rates, point[None], t[rows])[0]
        gain = np.linalg.solve(k, cross)
        assert prediction["mean"][i] == pytest.approx(
            y.mean() + gain @ (y[rows] - y.mean()), abs=1e-8
        )
        variance = y.var() * emulator._core.processes[0].variance * (1 + 1e-4 - gain @ cross)
        assert prediction["sd"][i] ** 2 == pytest.approx(variance, rel=1e-7)


def test_a_small_ensemble_gets_the_exact_gp():
    a, b = (
        cls.fit(make_runs(), n_basis=3).predict(t=TEST)
        for cls in (pc.GPEmulator, pc.LocalGPEmulator)
    )
    np.testing.assert_allclose(a["mean"], b["mean"], atol=1e-6)
    np.testing.assert_allclose(a["sd"], b["sd"], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"n_global": 60},
        {"n_global": 60, "kernel": "power_exponential"},
        {"n_global": 60, "subsets": "stratified", "subset_size": 60},
        {"algorithm": "paper", "subsets": "blhs", "subset_size": 80, "n_basis": 8},
    ],
)
def test_local_emulators_are_accurate_and_cover(options):
    rmse, coverage = scores(pc.LocalGPEmulator.fit(make_runs(400), **options), TEST, curves(TEST))
    assert rmse < 0.01 * curves(TEST).std()
    assert coverage > 0.85


def test_the_truncation_error_is_in_the_variance():
    emulator = pc.GPEmulator.fit(make_runs(), n_basis=2)
    rmse, coverage = scores(emulator, TEST, curves(TEST))
    assert emulator.n_basis == 2 and rmse > 0.03 and coverage > 0.9
    assert np.sqrt(np.mean(emulator.predict(t=TEST)["sd"] ** 2)) == pytest.approx(rmse, rel=0.3)


def test_noise_that_few_runs_cannot_span_is_in_the_variance():
    rng, grid = np.random.default_rng(2), np.linspace(0, 1, 300)
    t = rng.random((16, 2))
    y = t[:, :1] * grid + rng.normal(0, 0.05, (16, 300))
    emulator = pc.GPEmulator.fit(pc.Ensemble(t=t, y=y, index=grid))
    assert scores(emulator, TEST, TEST[:, :1] * grid + rng.normal(0, 0.05, (200, 300)))[1] > 0.92


def test_a_share_of_the_variance_picks_the_fewest_vectors_that_reach_it():
    runs = make_runs()
    values = np.linalg.svd(runs.y - runs.y.mean(axis=0), compute_uv=False) ** 2
    expected = np.argmax(np.cumsum(values) / values.sum() >= 0.999) + 1
    assert (
        pc.GPEmulator.fit(runs, n_basis=0.999, nugget=1e-6, lengthscales=[1, 1]).n_basis == expected
    )


def test_the_randomised_svd_agrees_with_the_exact_one(monkeypatch):
    y = curves(np.random.default_rng(3).random((500, 2)), np.linspace(0, 1, 200))
    arguments = Outputs(y, np.arange(500)), np.zeros(200, int), 4, np.random.default_rng(0)
    exact = basis.Decomposition(*arguments).basis(4)
    monkeypatch.setattr(basis, "_EXACT_FLOPS", 0)
    monkeypatch.setattr("pmcalib.data.tables.outputs._CHUNK_BYTES", 100_000)
    randomised = basis.Decomposition(*arguments).basis(4)
    np.testing.assert_allclose(randomised.vectors, exact.vectors, atol=1e-8)
    np.testing.assert_allclose(randomised.truncation_variance, exact.truncation_variance, rtol=1e-4)


@pytest.mark.parametrize("kind", ["memmap", "dask"])
def test_outputs_may_stay_on_disk(kind, tmp_path):
    t = np.random.default_rng(4).random((61, 2))
    y = curves(t)
    y[7, 3] = np.nan
    np.save(tmp_path / "y.npy", y)
    lazy = np.load(tmp_path / "y.npy", mmap_mode="r")
    if kind == "dask":
        lazy = pytest.importorskip("dask.array").from_array(y, chunks=(16, 40))
    with pytest.warns(UserWarning, match="1 of 61 runs failed"):
        runs = [pc.Ensemble(t=t, y=values, index=GRID) for values in (y, lazy)]
    assert runs[1]._core.outputs.matrix is lazy
    a, b = (pc.LocalGPEmulator.fit(r, n_basis=2).predict(t=TEST) for r in runs)
    np.testing.assert_allclose(a["mean"], b["mean"], atol=1e-9)


def test_outputs_in_different_units_are_all_emulated():
    def simulate(t):
        return pd.DataFrame(
            {"Pa": 1e9 * np.sin(3 * t[:, 0]), "m": 1e-6 * t[:, 1] ** 2, "flat": 0.1}
        )

    t = make_runs().t.to_numpy()
    prediction = pc.GPEmulator.fit(pc.Ensemble(t=t, y=simulate(t))).predict(t=TEST)
    error = np.std(prediction["mean"].to_numpy() - simulate(TEST).to_numpy(), axis=0)
    assert list(prediction["index"]) == ["Pa", "m", "flat"]
    assert (error <= [1e7, 1e-8, 0]).all() and not prediction["sd"].sel(index="flat").any()


@pytest.mark.parametrize("options", [{}, {"algorithm": "paper"}])
def test_duplicates_constant_columns_and_constant_outputs_just_work(options):
    t = make_runs(40).t.to_numpy()
    clean = pc.LocalGPEmulator.fit(pc.Ensemble(t=t, y=curves(t), index=GRID), **options)
    twice = np.vstack([t, t[:25]])
    repeated = pc.LocalGPEmulator.fit(pc.Ensemble(t=twice, y=curves(twice), index=GRID), **options)
    assert repeated.predict(t=TEST).identical(clean.predict(t=TEST))

    def pad(values):
        return np.column_stack([values, np.full(len(values), 3.0)])

    padded = pc.LocalGPEmulator.fit(pc.Ensemble(t=pad(t), y=curves(t), index=GRID), **options)
    assert scores(padded, pad(TEST), curves(TEST))[0] < 1.5 * scores(clean, TEST, curves(TEST))[0]
    flat = pc.LocalGPEmulator.fit(pc.Ensemble(t=t, y=np.full(40, 0.3)), **options).predict(t=TEST)
    assert (flat["mean"] == 0.3).all() and not flat["sd"].any()


def test_the_same_seed_gives_the_same_emulator_which_cannot_be_changed():
    a, b = (
        pc.LocalGPEmulator.fit(make_runs(200), algorithm="paper", subset_size=40, random_seed=5)
        for _ in "ab"
    )
    assert a.predict(t=TEST).identical(b.predict(t=TEST))
    with pytest.raises(dataclasses.FrozenInstanceError):
        a._core.n_neighbors = 3
    with pytest.raises(AttributeError, match="cannot be changed"):
        a.n_basis = 3
    assert repr(a).startswith("LocalGPEmulator(200 runs;")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_basis": 0}, "`n_basis` is 0"),
        ({"n_basis": 1.5}, "share of"),
        ({"n_basis": 41}, "at most 40"),
        ({"kernel": "rbf"}, "matern32"),
        ({"scaling": "each"}, "per_output"),
        ({"algorithm": "fast"}, "paper"),
        ({"n_neighbors": 2}, "n_neighbors"),
        ({"lengthscales": [1.0]}, "2 positive numbers"),
        ({"nugget": -1}, "nugget"),
        ({"executor": 2}, "executor"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pc.LocalGPEmulator.fit(make_runs(), **options)


def test_too_many_runs_for_an_exact_gp_are_refused_at_once(monkeypatch):
    set_memory(monkeypatch, 8e9)
    t = np.random.default_rng(0).random((100_000, 2))
    with pytest.raises(MemoryError, match=r"needs about \d+ GB.*LocalGPEmulator"):
        pc.GPEmulator.fit(pc.Ensemble(t=t, y=t[:, 0]))


def test_al5083_hold_out(shared):
    table = pd.read_csv(shared("data/al5083/runs.csv"))
    runs = pc.Ensemble(t=table.iloc[:900, :11], y=table.iloc[:900, 11:])
    emulator = pc.GPEmulator.fit(runs, progressbar=False)
    rmse, coverage = scores(emulator, table.iloc[900:, :11], table.iloc[900:, 11:].to_numpy())
    assert rmse <= 6.3 and 0.9 <= coverage <= 0.98
