"""Masks, codes for failure, padding, and categories that are probably one."""

import numpy as np
import pandas as pd
import pytest

import pmcalib as pc

AT = np.linspace(0, 10, 21)
T = pc.latin_hypercube(40, {"start": (50, 90), "k": (0.1, 0.6), "end": (10, 30)}, random_seed=1)
START, K, END = T.to_numpy().T[:, :, None]
Y = END + (START - END) * np.exp(-K * AT)


def spoiled(where, value):
    y = Y.copy()
    y[where] = value
    return y


def test_masks_survive_in_lists_and_dicts():
    rows = [np.ma.masked_equal(row, 0) for row in spoiled(([0, 1, 2], [5, 9, 15]), 0)[:3]]

    def count(**given):
        return len(pc.FieldData(**given).to_frame())

    assert count(y=rows, index=AT) == count(y=tuple(rows), index=AT) == 60
    assert count(y=[rows[0][:10], *rows[1:]], index=[AT[:10], AT, AT]) == 49
    assert count(y={"u": rows[0], "v": rows[1]}) == 40
    assert count(y={"u": rows, "v": rows}, index=AT) == 120
    runs = [np.ma.masked_equal(row, -9999) for row in spoiled(np.s_[3, 8:], -9999)]
    for index in (AT, [AT] * 40):
        with pytest.warns(UserWarning, match="1 of 40 runs failed.*rows 3"):
            np.testing.assert_array_equal(
                pc.Ensemble(t=T, y=runs, index=index).y, np.delete(Y, 3, 0)
            )


@pytest.mark.parametrize("own_grids", [False, True])
@pytest.mark.parametrize(
    ("where", "code", "rows"),
    [
        (np.s_[[3, 17], 12], -1e15, "3, 17"),
        (np.s_[3], -9999, "3"),
        (np.s_[5, 14:], 9.96921e36, "5"),
        (np.s_[[2, 30]], -1, "2, 30"),
        (np.s_[8], 0, "8"),
        (np.s_[[3, 17, 29], 8:], 0, "3, 17, 29"),
    ],
)
def test_corrupt_runs_are_named_and_can_be_declared(where, code, rows, own_grids):
    index = [AT ** (1 + i / 400) / 10 ** (i / 400) for i in range(40)] if own_grids else AT
    given = {"t": T, "y": spoiled(where, code), "index": index}
    with pytest.warns(UserWarning, match=f"in rows {rows}, [a-z].*missing_values="):
        pc.Ensemble(**given)
    with pytest.warns(UserWarning, match=rf"runs failed.*rows {rows}\."):
        assert len(pc.Ensemble(**given, missing_values=code)) == 39 - rows.count(",")
    np.testing.assert_array_equal(given["y"], spoiled(where, code))


def test_a_code_in_scalar_output_and_words_in_field_data():
    with pytest.warns(UserWarning, match="-999 in rows 4,"):
        pc.Ensemble(t=T, y=spoiled(4, -999)[:, 5])
    y = pd.Series(["1.5", "Failed", "-999", "2"])
    field = pc.FieldData(x=[1, 2, 3, 4], y=y, missing_values=[-999, "failed"])
    assert list(field.to_frame()["y"]) == [1.5, 2]


@pytest.mark.parametrize(
    "y",
    [
        spoiled(3, 50 * np.exp(2 * AT)),
        np.exp(30 * K**4 * AT),
        np.maximum(START - 20 * K * AT, 0),
        np.round(START * np.exp(-2 * K * AT)),
        np.maximum(AT - 20 * K, 0),
        (AT < 20 * K) * (AT > 1) * START,
        np.minimum(START * AT / 5, 99.9),
        np.maximum(K[:, 0] - 0.2, 0),
        np.exp(60 * K[:, 0]),
    ],
)
def test_extreme_but_sound_runs_get_no_warning(y):
    assert len(pc.Ensemble(t=T, y=y)) == 40


@pytest.mark.parametrize("pair", [("steel", "steel."), ("Al-6061", "Al\u20136061"), ("a b", "a_b")])
def test_categories_that_are_nearly_the_same(pair):
    with pytest.warns(UserWarning, match="differ only by punctuation"):
        pc.Ensemble(t=T, x={"metal": pair * 20}, y=Y)
    with pytest.warns(UserWarning, match="differ only by punctuation"):
        pc.FieldData(x={"metal": pair}, y=[1.0, 2.0])


@pytest.mark.parametrize("pair", [("v1.5", "v15"), ("A+", "A-"), ("T -5", "T 5"), ("tin", "iron")])
def test_categories_that_really_differ(pair):
    assert pc.Ensemble(t=T, x={"kind": pair * 20}, y=Y).x["kind"].nunique() == 2
