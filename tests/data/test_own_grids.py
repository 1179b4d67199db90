"""Runs that each have their own grid, against the functions that made them."""

import numpy as np
import pandas as pd
import pytest

import pmcalib as pc
from pmcalib.backend.runtime.facade import core
from tests.support import PLAIN

T = pd.DataFrame({"k": np.linspace(0.5, 1.5, 20)})


def front(at, k):
    return k * np.tanh((at - 3 - 0.1 * k) / 0.1) + 0.1 * at


def wave(at, k):
    return k * np.sin(2 * at)


def own_grids(count, seed=0):
    rng = np.random.default_rng(seed)
    steps = [rng.uniform(0.5, 1.5, count + rng.integers(count // 5)) for _ in T.k]
    return [10 * np.append(0, own.cumsum() / own.cumsum()[-1]) for own in steps]


def ensemble(function, grids, **options):
    y = [function(at, k) for at, k in zip(grids, T.k, strict=True)]
    return pc.Ensemble(t=T, y=y, index=grids, **options)


def test_the_common_grid_is_fine_at_a_front_and_holds_the_true_values():
    runs = ensemble(front, own_grids(600))
    at, steps = runs.index, np.diff(runs.index)
    assert len(runs) == 20 and at[0] == 0 and at[-1] == pytest.approx(10)
    assert steps[np.abs(at[1:] - 3.1) < 0.15].max() < 0.1 * np.median(steps[at[1:] > 5])
    np.testing.assert_allclose(runs.y, front(at, T.to_numpy()), atol=1e-4)
    dense = np.linspace(0, 10, 5000)
    np.testing.assert_allclose(np.interp(dense, at, runs.y[7]), front(dense, T.k[7]), atol=2e-3)


@pytest.mark.parametrize("count", [15, 30, 100])
def test_the_stated_error_is_of_the_size_of_the_true_one(count):
    runs, dense = ensemble(wave, own_grids(count)), np.linspace(0, 10, 2000)
    drawn = np.array([np.interp(dense, runs.index, row) for row in runs.y])
    true = np.sqrt(np.mean((drawn - wave(dense, T.to_numpy())) ** 2))
    stated = np.interp(dense, runs.index, core(runs).domain.resampling_error)
    assert 0.5 < np.sqrt(np.mean(stated**2)) / true < 4


def test_an_error_that_matters_beside_the_noise_is_told_even_after_saving(tmp_path):
    at = np.linspace(0.3, 9.7, 25)
    pc.GPEmulator.fit(ensemble(wave, own_grids(15)), progressbar=False, **PLAIN).save(
        tmp_path / "coarse.nc"
    )
    emulator = pc.load_emulator(tmp_path / "coarse.nc")
    pc.calibration_model(emulator, pc.FieldData(y=wave(at, 1.0), index=at, noise_sd=0.5))
    with pytest.warns(UserWarning, match="error of interpolating the runs"):
        pc.calibration_model(emulator, pc.FieldData(y=wave(at, 1.0), index=at, noise_sd=0.02))


def test_equal_grids_are_not_resampled_and_a_given_grid_is_used():
    at = np.geomspace(0.1, 10, 30)
    same = ensemble(wave, [at] * 20)
    np.testing.assert_array_equal(same.y, wave(at, T.to_numpy()))
    assert core(same).domain.resampling_error is None
    chosen = ensemble(wave, own_grids(200), grid=[5, 1, 2])
    np.testing.assert_allclose(chosen.y, wave(chosen.index, T.to_numpy()), atol=1e-5)
    assert list(chosen.index) == [1, 2, 5]
    with pytest.raises(ValueError, match="`grid` is for runs that each have their own"):
        pc.Ensemble(t=T, y=same.y, index=at, grid=[1, 2])


def test_a_run_that_stops_early_is_never_extrapolated():
    grids = own_grids(50)
    grids[4] = grids[4][:25]
    with pytest.warns(UserWarning, match=r"do not reach from 0 to 10.*rows 4\..*keep_partial"):
        assert len(ensemble(wave, grids)) == 19
    kept = ensemble(wave, grids, keep_partial=True)
    np.testing.assert_array_equal(np.isnan(kept.y[4]), kept.index > grids[4][-1])


def test_both_sides_of_an_event_are_kept():
    grids = [np.sort(np.append(at, [5, 5])) for at in own_grids(40)]
    y = [
        k * (at + 20 * (np.arange(len(at)) > np.argmax(at == 5)))
        for at, k in zip(grids, T.k, strict=True)
    ]
    runs = pc.Ensemble(t=T, y=y, index=grids, grid=[4.99, 5.01])
    np.testing.assert_allclose(runs.y, T.to_numpy() * [4.99, 25.01])


def test_variables_and_series_bring_their_grids():
    a, b = own_grids(200), own_grids(100, seed=1)
    curves = {
        n: [wave(at, k) for at, k in zip(g, T.k, strict=True)] for n, g in (("a", a), ("b", b))
    }
    runs = pc.Ensemble(t=T, y=curves, index={"a": a, "b": b}, grid={"a": [1, 2], "b": [3]})
    np.testing.assert_allclose(runs.y, wave(np.array([1, 2, 3]), T.to_numpy()), atol=1e-3)
    series = [pd.Series(*pair) for pair in zip(curves["a"], a, strict=True)]
    np.testing.assert_array_equal(pc.Ensemble(t=T, y=series).y, ensemble(wave, a).y)


def test_extend_resamples_all_the_runs_together():
    grids = own_grids(60)
    y = [front(at, k) for at, k in zip(grids, T.k, strict=True)]
    first, more = (pc.Ensemble(t=T[s], y=y[s], index=grids[s]) for s in (slice(8), slice(8, None)))
    joined, whole = first.extend(more), ensemble(front, grids)
    np.testing.assert_array_equal(joined.index, whole.index)
    np.testing.assert_array_equal(joined.y, whole.y)
    fixed = pc.Ensemble(t=T[:8], y=whole.y[:8], index=whole.index)
    np.testing.assert_allclose(fixed.extend(more).y, whole.y, atol=0.05)
