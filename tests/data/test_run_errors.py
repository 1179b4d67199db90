"""`keep_partial`, `y_sd` and `reality` as an `Ensemble` reads them."""

import numpy as np
import pandas as pd
import pytest

import pmcalib as pc
from pmcalib.backend.runtime.facade import core

T = np.linspace(0, 1, 6)[:, None]
Y = T * [1.0, 2.0, 3.0]


def test_partial_runs_are_kept_only_on_request():
    y = Y.copy()
    y[1, 2], y[4] = np.nan, np.nan
    with pytest.warns(UserWarning, match="2 of 6 .* `keep_partial=True` would use what 1 of"):
        assert len(pc.Ensemble(t=T, y=y)) == 4
    with pytest.warns(UserWarning, match=r"1 of 6 .* rows 4\.$"):
        runs = pc.Ensemble(t=T, y=y, keep_partial=True, y_sd=np.arange(6.0))
    np.testing.assert_array_equal(runs.y, np.delete(y, 4, axis=0))
    np.testing.assert_array_equal(core(runs).sd.read()[:, 0], [0, 1, 2, 3, 5])
    assert core(runs).has_gaps
    assert not core(pc.Ensemble(t=T, y=Y, keep_partial=True)).has_gaps
    y[:, 2] = np.nan
    with pytest.raises(ValueError, match="Columns 2 of `y`"):
        pc.Ensemble(t=T[:4], y=y[:4], keep_partial=True)


def test_y_sd_takes_every_shape_and_follows_names():
    def read(y, y_sd):
        return core(pc.Ensemble(t=T, y=y, y_sd=y_sd)).sd.read()

    np.testing.assert_array_equal(read(Y, 0.5), np.full((6, 3), 0.5))
    np.testing.assert_array_equal(read(Y, [1, 0, 3]), np.tile([1, 0, 3], (6, 1)))
    np.testing.assert_array_equal(read(Y[:, 0], T[:, 0]), T)
    frame = pd.DataFrame(Y, columns=list("abc"))
    np.testing.assert_array_equal(read(frame, frame[list("cab")]), Y)
    np.testing.assert_array_equal(read({"u": Y, "v": Y}, {"v": 2, "u": 1})[0], [1, 2] * 3)
    for bad in (-1.0, np.nan, [1, 2]):
        with pytest.raises(ValueError, match="`y_sd`"):
            read(Y, bad)


def test_a_single_output_with_an_index_takes_y_sd():
    runs = pc.Ensemble(t=T, y=Y[:, 0], index=[5.0], y_sd=T[:, 0])
    np.testing.assert_array_equal(core(runs).sd.read(), T)


def test_reality_is_the_mean_by_default_only_with_y_sd():
    assert core(pc.Ensemble(t=T, y=Y)).reality is None
    assert core(pc.Ensemble(t=T, y=Y, y_sd=1)).reality == "mean"
    assert core(pc.Ensemble(t=T, y=Y, y_sd=1, reality="run")).reality == "run"
    with pytest.raises(ValueError, match="reality='truth' is unknown"):
        pc.Ensemble(t=T, y=Y, reality="truth")
