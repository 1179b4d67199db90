"""Field data whose grid or noise could be misread."""

import numpy as np
import pandas as pd
import pytest

import pmcalib as pc
from pmcalib.data.grids.index import read_index
from pmcalib.data.grids.interpolation import conform

BARE = pc.Ensemble(t=[1.0, 2.0, 3.0], y=np.arange(15.0).reshape(3, 5))._core.domain


def locate(field):
    return field._core.locate(BARE.controls, BARE.index)[0].index.coordinates[:, 0]


def test_a_grid_is_not_taken_for_column_numbers():
    with pytest.raises(ValueError, match=r"coordinate 0\.25.*no `index`"):
        locate(pc.FieldData(y=np.ones(5), index=np.linspace(0, 1, 5)))
    with pytest.warns(UserWarning, match="read as column numbers"):
        assert list(locate(pc.FieldData(y=[1.0, 2.0], index=[1, 3]))) == [1, 3]
    assert list(locate(pc.FieldData(y=[1, np.nan, 2, 3, 4], index=np.arange(5)))) == [0, 2, 3, 4]
    assert len(conform(read_index([0, 3]), BARE.index)) == 2


def test_a_column_of_noise_goes_with_the_rows():
    table = pd.DataFrame({"0": [1, 2], "5": [3, 4], "10": [5, 6], "sd": [1.0, 2.0]})
    field = pc.FieldData(y=table[["0", "5", "10"]], noise_sd=table["sd"])
    assert list(field._core.variance) == [1, 1, 1, 4, 4, 4]


@pytest.mark.parametrize("form", [lambda column: column, list, np.asarray])
def test_blank_rows_of_one_curve_are_not_measured(form):
    table = pd.DataFrame({"time": [1.0, 2.0], "v": [5.0, 6.0], "sd": [2.0, 3.0]}, index=[1, 3])
    table = table.reindex(range(4))
    for y in (table["v"], {"v": table["v"]}):
        field = pc.FieldData(y=y, index=form(table["time"]), noise_sd=table["sd"])
        assert (list(field._core.y), list(field._core.variance)) == ([5, 6], [4, 9])
        assert list(field._core.index.coordinates[field._core.output, 0]) == [1, 2]
    with pytest.raises(ValueError, match="`index` has NaN"):
        pc.FieldData(y=table["v"].fillna(0), index=form(table["time"]))
