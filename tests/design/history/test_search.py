"""Volumes and draws, against regions that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

import pmcalib as pc
from tests.design.history import shapes


@pytest.mark.parametrize(
    "make, d, volume",
    [
        (shapes.ball, 1, 1e-6),
        (shapes.ball, 2, 0.5),
        (shapes.ball, 3, 0.1),
        (shapes.corner, 10, 1e-6),
        (shapes.tilted_box, 4, 1e-6),
        (shapes.two_balls, 2, 1e-6),
        (shapes.two_balls, 10, 1e-6),
        (shapes.ring, 2, 1e-2),
    ],
)
def test_the_volume_is_right_and_draws_are_uniform(make, d, volume):
    shape = make(d, volume)
    match = shape.match()
    draws = match.sample(500, random_seed=0)
    # Over seeds the estimate has an sd of up to 3%, and in a corner it is 5% low.
    assert match.volume == pytest.approx(volume, rel=0.15)
    assert shape.distance(draws.to_numpy()).max() <= 1
    assert not draws.duplicated().any()
    assert stats.kstest(shape.statistic(draws.to_numpy()), "uniform").pvalue > 1e-5


def test_a_seed_fixes_the_result_and_spread_draws_lie_farther_apart():
    first, second = (shapes.ball(2, 1e-3).match(n_points=200) for _ in range(2))
    assert first.volume == second.volume
    assert first.sample(5, random_seed=1).equals(second.sample(5, random_seed=1))
    assert not first.sample(5, random_seed=1).equals(first.sample(5, random_seed=2))
    plain, spread = (first.sample(30, 0, spread=flag).to_numpy() for flag in (False, True))
    gaps = [np.sort(np.linalg.norm(t[:, None] - t, axis=2))[:, 1].min() for t in (plain, spread)]
    assert gaps[1] > 2 * gaps[0]
    assert len(first.sample(1, spread=True)) == 1


def test_a_well_in_a_flat_plain_is_found():
    inner = shapes.ball(2, 1e-6)
    flat = inner._replace(distance=lambda t: np.minimum(inner.distance(t), 40))
    assert flat.match(n_points=1000).volume == pytest.approx(1e-6, rel=0.1)


def test_a_ridge_too_thin_to_follow_gets_a_warning():
    with pytest.warns(UserWarning, match="thin and curved"):
        match = shapes.ring(2, 1e-6).match(n_points=200)
    assert (match.implausibility(match.sample(20, random_seed=0)) <= 3).all()


def test_nothing_left_is_reported_with_the_nearest_miss():
    emulator = pc.CustomEmulator(lambda x, t: (t, 0), bounds={"a": (0, 1), "b": (0, 1)})
    field = pc.FieldData(y=[[0.5, 1.5]], noise_sd=0.1)
    with pytest.warns(UserWarning, match="The least is 5, .* 1.5 at .* bounds of 'b'"):
        match = pc.history_match(emulator, field, n_points=200, progressbar=False)
    assert match.volume == 0 and "nothing is left" in repr(match)
    with pytest.raises(ValueError, match=r"nothing to draw.*`discrepancy_sd`"):
        match.sample(3)
    with pytest.raises(ValueError, match="`previous` left nothing"):
        pc.history_match(emulator, field, previous=match)
    assert match.plot().shape == (2, 2)


def test_the_plot_shows_the_least_implausibility_and_the_share_left():
    shape, r = shapes.ball(3, 1e-4), shapes.radius(3, 1e-4)
    axes = shape.match(n_points=500).plot(["u0", "u2"])
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("u0", "u2")
    least, share = axes[1, 0].collections[0], axes[0, 1].collections[0]
    corners = least.get_coordinates() - 0.45
    nearest = np.linalg.norm(np.clip(0, corners[:-1, :-1], corners[1:, 1:]), axis=2)
    excess = least.get_array() - 3 * nearest / r
    assert excess.min() > -1e-9 and excess.mean() < 0.15
    corners = share.get_coordinates() - 0.45
    middle = np.linalg.norm(corners[:-1, :-1] + corners[1:, 1:], axis=2) / 2
    chord = 2 * np.sqrt(np.maximum(r**2 - middle**2, 0))
    assert np.abs(share.get_array().filled(0) - chord).mean() < 0.05 * 2 * r
