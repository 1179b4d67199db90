"""Runs on which a map can look good and be wrong. There the default must match the plain fit."""

import itertools

import numpy as np
import pytest
from scipy import stats

import pmcalib as pc
from pmcalib.emulators.maps.choice.design import shares_lines
from pmcalib.gp.warp import evening_bends
from tests.support import PLAIN

TIMES = np.linspace(0.2, 12, 50)


def latin(runs, inputs, seed=0):
    return stats.qmc.LatinHypercube(inputs, rng=seed).random(runs)


def grid(levels):
    return np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=3)))


ONE_AT_A_TIME = np.vstack([np.where(e, np.linspace(0, 1, 10)[:, None], 0.5) for e in np.eye(3)])


def friedman(u):
    return 10 * np.sin(np.pi * u[:, 0] * u[:, 1]) + 20 * (u[:, 2] - 0.5) ** 2 + u[:, 3:5] @ [10, 5]


def smooth(u):
    return np.sin(5 * u[:, 0]) + u[:, 1] ** 2 + u[:, 2] * u[:, 0]


def pulse(u):
    a, b, height = u.T[:, :, None]
    return (1 + 2 * height) * np.exp(-0.5 * ((TIMES - 2 - 8 * a) / (0.3 + 0.5 * b)) ** 2)


def front(u):
    a, b, rate = u.T[:, :, None]
    return (2 + 8 * a < TIMES) * (1 + b) * np.exp(-rate * TIMES / 8)


def scores(simulate, design, kind=pc.GPEmulator, **options):
    """At new points, the RMSE in the outputs' sds and the coverage beside 1% of noise."""
    y, new = simulate(design), np.random.default_rng(1).random((300, design.shape[1]))
    bounds = {f"t{i}": (0, 1) for i in range(design.shape[1])}
    runs = pc.Ensemble(t=design, y=y, index=TIMES if y.ndim > 1 else None, bounds=bounds)
    found, true = kind.fit(runs, progressbar=False, **options).predict(t=new), simulate(new)
    error, spread = found["mean"].data - true, np.sqrt(true.var(axis=0).mean())
    covered = np.abs(error) < 1.96 * np.hypot(found["sd"].data, 0.01 * spread)
    return np.sqrt(np.mean(error**2)) / spread, covered.mean()


@pytest.mark.parametrize(
    ("simulate", "designs"),
    [
        pytest.param(friedman, [latin(20, 5, seed) for seed in range(4)], id="4 runs an input"),
        pytest.param(friedman, [latin(40, 10, seed) for seed in range(2)], id="idle inputs"),
        pytest.param(lambda u: pulse(u) + pulse(u[:, [1, 2, 0]]), [latin(40, 3)], id="two peaks"),
        pytest.param(front, [latin(40, 3)], id="zeros ahead of a front"),
        pytest.param(smooth, [grid(4), grid(5)], id="factorial"),
        pytest.param(pulse, [ONE_AT_A_TIME], id="one at a time"),
    ],
)
def test_the_default_is_about_as_close_and_as_honest(simulate, designs):
    (rmse, coverage), plain = (
        np.mean([scores(simulate, design, **options) for design in designs], axis=0)
        for options in ({}, PLAIN)
    )
    assert rmse < 1.4 * plain[0]
    assert coverage > plain[1] - 0.1


def test_outputs_that_only_a_transform_makes_predictable_get_it():
    def growth(u):
        a, b, start = u.T[:, :, None]
        return (1 + start) * np.exp((2 * a - 1) * (0.5 + b) * TIMES)

    assert scores(growth, latin(40, 3), pc.PPGaSPEmulator)[0] < 0.05


def test_a_ratio_that_happens_to_end_under_100_has_no_ceiling():
    for seed in range(8):
        u = latin(13, 3, seed)
        runs = pc.Ensemble(t=u, y=(1 + u[:, 2]) / (0.01 + u[:, 0] * u[:, 1]))
        assert "logit" not in repr(pc.GPEmulator.fit(runs, progressbar=False))


def test_which_designs_lie_on_lines():
    assert shares_lines(grid(3)) and shares_lines(ONE_AT_A_TIME)
    assert not shares_lines(np.tile(latin(20, 3), (4, 1)))
    assert not shares_lines(np.c_[latin(30, 1), np.arange(30) % 3])


def test_levels_are_evened_only_if_they_are_uneven():
    levels = np.c_[np.linspace(0, 1, 4), (np.geomspace(1, 1000, 4) - 1) / 999]
    np.testing.assert_allclose(evening_bends(np.tile(levels, (9, 1))), [0, np.log(1000)], atol=0.2)


def test_the_sampled_emulator_allows_for_the_warp_that_it_does_not_sample():
    design, new = latin(20, 5, 2), np.random.default_rng(1).random((100, 5))
    runs = pc.Ensemble(t=design, y=friedman(design), bounds={f"t{i}": (0, 1) for i in range(5)})
    field = pc.FieldData(y=friedman(new[:1]), noise_sd=5)
    model = pc.svdgp_model(runs, field, discrepancy=None, progressbar=False)
    found = pc.predict(pc.fit_map(model, restarts=1), model=model, t=new, draws=100, random_seed=0)
    draws = found["simulator"].data.reshape(100, -1)
    assert np.mean(np.abs(draws.mean(axis=0) - friedman(new)) < 1.96 * draws.std(axis=0)) > 0.8
