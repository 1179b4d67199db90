"""Adding runs gives the ensemble that all of them would have made."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pmcalib as pc
from pmcalib.backend.runtime.facade import core

RNG = np.random.default_rng(0)
T = pd.DataFrame({"a": RNG.uniform(1, 2, 12), "b": np.geomspace(0.01, 10, 12)})
X = pd.DataFrame({"load": np.arange(1.0, 13), "metal": ["tin"] * 8 + ["iron"] * 4})
Y = RNG.normal(size=(12, 3))
OPTIONS = {"bounds": {"a": (0.5, 3)}, "log_scale": ["b", "load"]}


def test_columns_categories_and_outputs_go_by_name():
    first = pc.Ensemble(t=T[:7], x=X[:7], y=Y[:7], index=[0, 1, 5], **OPTIONS)
    more = pc.Ensemble(t=T.iloc[7:, ::-1], x=X.iloc[7:, ::-1], y=Y[7:, ::-1], index=[5, 1, 0])
    joined, whole = first.extend(more), pc.Ensemble(t=T, x=X, y=Y, index=[0, 1, 5], **OPTIONS)
    assert (len(first), len(more), len(joined)) == (7, 5, 12)
    np.testing.assert_array_equal(joined.y, Y)
    pd.testing.assert_frame_equal(joined.t, T)
    assert list(joined.x["metal"]) == list(X["metal"])
    assert joined.bounds == whole.bounds == {"a": (0.5, 3), "b": (0.01, 10)}
    for name in ("parameters", "controls", "covered"):
        a, b = (getattr(core(runs).domain, name) for runs in (joined, whole))
        np.testing.assert_array_equal([a.low, a.high], [b.low, b.high])
        assert a.logged == b.logged


def test_variables_without_a_grid_go_by_name():
    first = pc.Ensemble(t=T[:7], y={"u": Y[:7], "v": -Y[:7]})
    joined = first.extend(pc.Ensemble(t=T[7:], y={"v": -Y[7:], "u": Y[7:]}))
    np.testing.assert_array_equal(joined.y, np.stack([Y, -Y], axis=-1))


def test_gaps_and_sds_carry_over():
    y, sd = Y.copy(), 0.1 + Y**2
    y[9, 1] = np.nan
    first = pc.Ensemble(t=T[:7], y=y[:7], y_sd=sd[:7], index=[0, 1, 5], reality="run")
    more = pc.Ensemble(
        t=T[7:], y=y[7:, ::-1], y_sd=sd[7:, ::-1], index=[5, 1, 0], keep_partial=True
    )
    joined = core(first.extend(more))
    assert joined.has_gaps and joined.reality == "run"
    np.testing.assert_array_equal(joined.outputs.read(), y)
    np.testing.assert_array_equal(joined.sd.read()[np.isfinite(y)], sd[np.isfinite(y)])


def test_failed_runs_are_remembered():
    def run(rows):
        with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="failed"):
            return pc.run_design(
                lambda x, theta: np.nan if theta[0] % 2 else theta[0],
                {"k": rows},
                bounds={"k": (0, 9)},
                executor=pool,
                progressbar=False,
            )

    joined = run([0, 1, 2]).extend(run([4, 7]))
    assert list(joined.y) == [0, 2, 4] and list(joined.failures["k"]) == [1, 7]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": T[["a"]]}, "missing 'b'"),
        ({"x": None}, "runs.x` is missing"),
        ({"t": -T}, "no logarithm"),
        ({"y": Y[:, :2]}, "2 outputs"),
        ({"y_sd": 0.1}, "has `y_sd`, unlike"),
    ],
)
def test_runs_of_another_problem_are_refused(change, message):
    given = {"t": T, "x": X, "y": Y}
    with pytest.raises(ValueError, match=message):
        pc.Ensemble(**given, **OPTIONS).extend(pc.Ensemble(**given | change))
