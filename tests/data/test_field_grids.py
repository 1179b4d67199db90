"""Field data whose grid or noise could be misread."""

import numpy as np
import pandas as pd
import pytest

import pmcalib as pc
from tests.support import log_likelihood

BARE = pc.Ensemble(t=np.arange(5.0), y=np.add.outer(np.arange(5.0), np.arange(5.0)))


def test_a_grid_is_not_taken_for_column_numbers():
    emulator = pc.GPEmulator.fit(BARE, progressbar=False)

    def build(y, index):
        field = pc.FieldData(y=y, index=index, noise_sd=1)
        return pc.calibration_model(emulator, field, priors={"t0": 2.0})

    with pytest.raises(ValueError, match=r"coordinate 0\.25.*no `index`"):
        build(np.ones(5), np.linspace(0, 1, 5))
    whole = log_likelihood(build([np.nan, 3.5, np.nan, 5.0, np.nan], np.arange(5)))
    with pytest.warns(UserWarning, match="read as column numbers"):
        assert log_likelihood(build([3.5, 5.0], [1, 3])) == pytest.approx(whole)


def test_a_column_of_noise_goes_with_the_rows():
    table = pd.DataFrame({"0": [1, 2], "5": [3, 4], "10": [5, 6], "sd": [1.0, 2.0]})
    field = pc.FieldData(y=table[["0", "5", "10"]], noise_sd=table["sd"])
    assert list(field.to_frame()["noise_sd"]) == [1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize("form", [lambda column: column, list, np.asarray])
def test_blank_rows_of_one_curve_are_not_measured(form):
    table = pd.DataFrame({"time": [1.0, 2.0], "v": [5.0, 6.0], "sd": [2.0, 3.0]}, index=[1, 3])
    table = table.reindex(range(4))
    for y in (table["v"], {"v": table["v"]}):
        field = pc.FieldData(y=y, index=form(table["time"]), noise_sd=table["sd"])
        assert field.to_frame().iloc[:, -3:].to_numpy().tolist() == [[1, 5, 2], [2, 6, 3]]
    with pytest.raises(ValueError, match="`index` has NaN"):
        pc.FieldData(y=table["v"].fillna(0), index=form(table["time"]))
