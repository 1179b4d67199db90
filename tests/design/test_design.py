from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import pmcalib as pc


def cube(inputs):
    return {f"u{k}": (0, 1) for k in range(inputs)}


@pytest.mark.parametrize("method", ["maximin", "orthogonal", "sobol", "random"])
@pytest.mark.parametrize(
    "n_runs, inputs", [(1, 2), (4, 1), (49, 3), (242, 2), (50, 6), (13, 5), (10_010, 3)]
)
def test_each_slice_of_each_input_has_one_run(method, n_runs, inputs):
    bounds = {f"u{k}": (1e3 * k, 1e3 * k + 10.0**-k) for k in range(inputs)}
    design = pc.latin_hypercube(n_runs, bounds, method=method, random_seed=3)
    assert list(design) == list(bounds)
    for name, (low, high) in bounds.items():
        slices = np.floor((design[name] - low) / (high - low) * n_runs)
        assert sorted(slices) == list(range(n_runs))
    assert design.equals(pc.latin_hypercube(n_runs, bounds, method=method, random_seed=3))
    assert not design.equals(pc.latin_hypercube(n_runs, bounds, method=method, random_seed=4))


@pytest.mark.parametrize("n_runs, inputs", [(20, 2), (200, 2), (100, 8)])
def test_maximin_beats_the_best_of_many_random_designs(n_runs, inputs):
    def gap(method, seed):
        return pdist(
            pc.latin_hypercube(n_runs, cube(inputs), method=method, random_seed=seed)
        ).min()

    assert gap("maximin", 0) > 1.1 * max(gap("random", seed) for seed in range(100))


@pytest.mark.parametrize("n_runs, p, inputs", [(49, 7, 8), (242, 11, 3), (27, 3, 4)])
def test_orthogonal_design_fills_the_grid_of_every_pair(n_runs, p, inputs):
    design = pc.latin_hypercube(n_runs, cube(inputs), method="orthogonal", random_seed=0)
    levels = np.floor(design.to_numpy() * p).astype(int)
    for a, b in combinations(levels.T, 2):
        assert np.all(np.bincount(a * p + b, minlength=p * p) == n_runs // p**2)


@pytest.mark.parametrize("n_runs, p, inputs", [(60, 11, 7), (110, 11, 4), (41_003, 211, 3)])
def test_orthogonal_design_of_any_size_repeats_no_cell_of_a_pair(n_runs, p, inputs):
    design = pc.latin_hypercube(n_runs, cube(inputs), method="orthogonal", random_seed=0)
    edges = np.arange(1, p) * n_runs // p / n_runs  # within one slice of an even grid
    for a, b in combinations(np.searchsorted(edges, design.to_numpy()).T, 2):
        assert np.bincount(a * p + b).max() == 1


def test_swaps_give_the_design_that_was_maximin_before_lattices(monkeypatch):
    before = pc.latin_hypercube(40, cube(3), random_seed=1)
    monkeypatch.setattr("pmcalib.design.latin.MOST_SWAPPED", 10)
    assert not before.equals(pc.latin_hypercube(40, cube(3), random_seed=1))
    assert before.equals(pc.latin_hypercube(40, cube(3), method="swaps", random_seed=1))


def test_sobol_points_are_unmoved_at_a_power_of_two_and_even_at_any_size():
    def design(n_runs, method):
        return pc.latin_hypercube(n_runs, cube(4), method=method, random_seed=1).to_numpy()

    expected = qmc.Sobol(4, rng=np.random.default_rng(1)).random(64)
    np.testing.assert_array_equal(design(64, "sobol"), expected)
    assert qmc.discrepancy(design(300, "sobol")) < 0.3 * qmc.discrepancy(design(300, "random"))


@pytest.mark.parametrize("inputs", [2, 6])
def test_a_large_maximin_design_is_well_spaced_and_fills_its_projections(inputs):
    def gap(points):
        return KDTree(points).query(points, k=2)[0][:, 1].min()

    large, random = (
        pc.latin_hypercube(12_000, cube(inputs), method=method, random_seed=0).to_numpy()
        for method in ("maximin", "random")
    )
    assert gap(large) > 3 * gap(random)
    for columns in combinations(large.T, min(inputs, 3)):
        counts = np.histogramdd(np.transpose(columns), 5)[0]
        assert np.abs(counts / counts.mean() - 1).max() < 0.25


def test_on_site_design_gives_each_distinct_site_its_own_hypercube():
    x = pd.DataFrame({"speed": [3.0, 1.0, 3.0, 1.0], "gas": ["air", "air", "air", "argon"]})
    design = pc.on_site_design(pc.FieldData(x=x, y=np.zeros(4)), 10, cube(2), random_seed=0)
    assert list(design) == ["speed", "gas", "u0", "u1"]
    assert design.equals(pc.on_site_design(x, 10, cube(2), random_seed=0))
    groups = design.groupby(["speed", "gas"], observed=True, sort=False)
    assert [key for key, _ in groups] == [(3.0, "air"), (1.0, "air"), (1.0, "argon")]
    assert all(sorted(np.floor(10 * own["u1"])) == list(range(10)) for _, own in groups)
    assert design["u0"].nunique() == 30


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: pc.latin_hypercube(0, cube(2)), "`n_runs` is 0"),
        (lambda: pc.latin_hypercube(5, {"a": (1, 0)}), "the lower first"),
        (lambda: pc.latin_hypercube(5, cube(2), method="halton"), "'maximin', 'orthogonal'"),
        (lambda: pc.on_site_design({"u0": [1, 2]}, 5, cube(2)), "'u0' is in both"),
        (lambda: pc.on_site_design([1, np.nan], 5, cube(2)), "`sites` has NaN"),
        (lambda: pc.on_site_design(pc.FieldData(y=[1.0]), 5, cube(2)), "no control inputs"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
