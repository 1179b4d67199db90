import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import qmc

import pmcalib as pc

BOX = dict.fromkeys("abc", (-np.pi, np.pi))
UNIT = dict.fromkeys("ab", (0, 1))
# The variances of the Ishigami function's three terms, in closed form.
V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
MAIN, TOTAL = np.array([[V1, V2, 0], [V1 + V13, V2, V13]]) / (V1 + V2 + V13)


def ishigami(x, t):
    return np.sin(t[0]) * (1 + 0.1 * t[2] ** 4) + 7 * np.sin(t[1]) ** 2


def test_ishigami():
    result = pc.sobol_indices(pc.Simulator(ishigami, bounds=BOX))
    assert list(result.input) == list(BOX)
    np.testing.assert_allclose([result.main, result.total], [MAIN, TOTAL], atol=0.01)


def test_ishigami_through_an_emulator_with_a_control_input():
    design = pd.DataFrame(np.pi * (2 * qmc.Sobol(3, rng=0).random(256) - 1), columns=list(BOX))
    runs = pc.Ensemble(x=design[["a"]], t=design[["b", "c"]], y=ishigami(None, design.values.T))
    result = pc.sobol_indices(pc.GPEmulator.fit(runs, kernel="gaussian", progressbar=False))
    np.testing.assert_allclose([result.main, result.total], [MAIN, TOTAL], atol=0.02)


@pytest.mark.parametrize(
    ("index", "scaling", "overall"),
    [([0.0, 1, 2], "auto", 0.1), (list("pqr"), "auto", 0.5), (list("pqr"), "pooled", 0.1)],
)
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1e9, 1e15)])
def test_indices_by_output_and_overall(index, scaling, overall, scale, offset):
    def fn(x, t):
        return offset + scale * np.array([t[0], 3 * t[1], 0.7])

    simulator = pc.Simulator(fn, bounds=UNIT, index=index)
    result = pc.sobol_indices(simulator, scaling=scaling, n_samples=256)
    assert list(result["index"]) == index
    np.testing.assert_allclose(result.main_by_output, [[1, 0, 0], [0, 1, 0]], atol=0.02)
    np.testing.assert_allclose(result.total, [overall, 1 - overall], atol=0.02)


def test_sites_keep_their_order_and_bounds_narrow():
    simulator = pc.Simulator(lambda x, t: t[0] + x[:, 0] * t[1], bounds=UNIT)
    result = pc.sobol_indices(simulator, x=[4.0, 0.0, 2.0], bounds={"b": (0, 0.5)}, n_samples=256)
    np.testing.assert_allclose(result.main_by_output.sel(input="a"), [0.2, 1, 0.5], atol=0.02)


def test_one_input_and_outputs_without_an_index():
    simulator = pc.Simulator(lambda x, t: t[0] * np.ones(4), bounds={"a": (0, 1)})
    result = pc.sobol_indices(simulator, n_samples=256)
    np.testing.assert_allclose(result.total_by_output, np.ones((1, 4)), atol=0.02)


def test_a_categorical_input_is_one_input():
    t, kind = np.random.default_rng(0).random(45), np.arange(45) % 3
    runs = pc.Ensemble(
        t={"a": t},
        x={"kind": np.array(list("uvw"))[kind]},
        y=2 * t + (kind == 1),
        bounds={"a": (0, 1)},
    )
    emulator = pc.GPEmulator.fit(runs, progressbar=False)
    np.testing.assert_allclose(pc.sobol_indices(emulator).main, [0.4, 0.6], atol=0.02)
    assert pc.sobol_indices(emulator, x={"kind": ["v"]}).input.values.tolist() == ["a"]
    with pytest.warns(UserWarning, match="outside the design"):
        pc.sobol_indices(emulator, bounds={"a": (0, 3)}, n_samples=8)


def test_main_effects_of_ishigami():
    axes = Figure().subplots(1, 3)
    pc.plot_main_effects(pc.Simulator(ishigami, bounds=BOX), n_samples=256, random_seed=0, ax=axes)
    (a, first), (b, second), (_, third) = (ax.lines[0].get_data() for ax in axes)
    np.testing.assert_allclose(first, 3.5 + np.sin(a) * (1 + 0.02 * np.pi**4), atol=0.03)
    np.testing.assert_allclose(second, 7 * np.sin(b) ** 2, atol=0.1)
    np.testing.assert_allclose(third, 3.5, atol=0.03)


def test_the_seed_fixes_the_result():
    simulator = pc.Simulator(ishigami, bounds=BOX)
    a, b, c = (pc.sobol_indices(simulator, n_samples=16, random_seed=seed) for seed in (1, 1, 2))
    assert a.equals(b) and not a.equals(c)


def test_mistakes_are_named():
    simulator = pc.Simulator(lambda x, t: np.log(t[0] - 0.3), bounds=UNIT)
    with pytest.raises(ValueError, match=r"NaN or inf .* a=.*Narrow `bounds`"):
        pc.sobol_indices(simulator, n_samples=16)
    with pytest.raises(ValueError, match="power of 2, such as 1024"):
        pc.sobol_indices(simulator, n_samples=1000)
    with pytest.raises(ValueError, match="unknown name 'z'"):
        pc.sobol_indices(simulator, bounds={"z": (0, 1)})
    with pytest.raises(TypeError, match="Fit an emulator first"):
        pc.sobol_indices(pc.Ensemble(t=[1.0, 2, 3], y=[1.0, 4, 9]))


def test_pairwise_indices_of_ishigami_leave_the_others_as_they_are():
    simulator = pc.Simulator(ishigami, bounds=BOX)
    result = pc.sobol_indices(simulator, pairwise=True, random_seed=1)
    share, nan = V13 / (V1 + V2 + V13), np.nan
    expected = [[nan, 0, share], [0, nan, 0], [share, 0, nan]]
    np.testing.assert_allclose(result.pairwise, expected, atol=0.01)
    assert result[["main", "total"]].identical(pc.sobol_indices(simulator, random_seed=1))


def test_pairwise_indices_by_site_and_output_of_a_g_function():
    a = np.array([0, 0.5, 3, 9])

    def fn(x, t):
        g = np.prod((np.abs(4 * t - 2) + a) / (1 + a))
        return np.column_stack([1e6 + g * x[:, 0], np.full(len(x), t.sum())])

    simulator = pc.Simulator(fn, bounds=dict.fromkeys("abcd", (0, 1)), index=["g", "sum"])
    result = pc.sobol_indices(simulator, x=[0, 2], pairwise=True, n_samples=2048, random_seed=0)
    parts = 1 / (3 * (1 + a) ** 2)
    nothing = np.diag(np.full(4, np.nan))
    expected = np.outer(parts, parts) / (np.prod(1 + parts) - 1) + nothing
    each = result.pairwise_by_output
    assert each.dims == ("input", "other_input", "site", "index")
    np.testing.assert_allclose(each.sel(site=1, index="g"), expected, atol=0.01)
    np.testing.assert_array_equal(each.sel(site=0, index="g"), nothing)
    np.testing.assert_allclose(each.sel(site=1, index="sum"), nothing, atol=0.005)
    np.testing.assert_allclose(result.pairwise, expected / 2, atol=0.005)
