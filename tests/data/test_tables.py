"""However a table is held or written, it is read as the same values."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import pmcalib as pc

# The examples are small already, and shrinking one can take minutes.
QUICK = settings(max_examples=12, phases=[Phase.generate])
NAMES = ["rate", "Young's modulus", "größe", "σ [MPa]", "k/m", "a.b"]  # noqa: RUF001


@st.composite
def frames(draw):
    """Named numbers that float32 and CSV keep exactly, in too few rows to look like totals."""
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True))
    shape = (draw(st.integers(2, 5)), len(names))
    numbers = st.integers(-(2**24), 2**24).map(lambda whole: whole / 1024)
    return pd.DataFrame(draw(arrays(float, shape, elements=numbers, unique=True)), columns=names)


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv()), **options)


def records(frame, kind="f8"):
    return frame.to_records(index=False, column_dtypes=kind)


HOLDERS = {
    "dict of lists": lambda frame: frame.to_dict("list"),
    "dict of Series": dict,
    "Dataset": xr.Dataset.from_dataframe,
    "DataArray": xr.DataArray,
    "records": records,
    "big-endian records": lambda frame: records(frame, ">f8"),
    "masked records": lambda frame: np.ma.array(records(frame)),
    "float32": lambda frame: frame.astype("float32"),
    "nullable": lambda frame: frame.astype("Float64"),
    "objects": lambda frame: frame.astype(object),
    "text": lambda frame: frame.map(lambda value: f" {value!r} ".replace("-", "\u2212")),
    "bytes": lambda frame: frame.map(lambda value: repr(value).encode()).rename(columns=str.encode),
    "stray spaces": lambda frame: frame.rename(columns=lambda name: f"\ufeff {name}\xa0"),
    "csv": through_csv,
    "csv as text": lambda frame: through_csv(frame, dtype=str),
}


@pytest.mark.parametrize("holder", HOLDERS)
@QUICK
@given(frames())
def test_every_holder_gives_the_same_values(holder, frame):
    runs = pc.Ensemble(t=HOLDERS[holder](frame), y=np.arange(len(frame)))
    pd.testing.assert_frame_equal(runs.t, frame, check_exact=True)


@pytest.mark.parametrize("blank", ["", " "])
@pytest.mark.parametrize("options", [{}, {"dtype": str, "keep_default_na": False}])
@QUICK
@given(frames(), st.lists(st.integers(1, 5), max_size=3), st.integers(0, 2))
def test_empty_rows_and_columns_are_dropped(options, blank, frame, empty_rows, n_empty_columns):
    lines = frame.assign(y=np.arange(len(frame))).to_csv(index=False).splitlines()
    for at in empty_rows:
        lines.insert(at, ",".join([blank] * (frame.shape[1] + 1)))
    text = "\n".join(line + f",{blank}" * n_empty_columns for line in lines)
    table = pd.read_csv(io.StringIO(text), **options)
    runs = pc.Ensemble(t=table.drop(columns="y"), y=table["y"])
    pd.testing.assert_frame_equal(runs.t, frame, check_exact=True)
    np.testing.assert_array_equal(runs.y, np.arange(len(frame)))


GAPS = {
    "None": lambda y, gap: np.where(gap, None, y).tolist(),
    "NA": lambda y, gap: pd.Series(y, dtype="Float64").mask(gap),
    "words": lambda y, gap: pd.Series(np.where(gap, "N/A", y.astype(str))),
    "mask": lambda y, gap: np.ma.array(y, mask=gap),
    "list with masks": lambda y, gap: list(np.ma.array(y, mask=gap)),
    "masked text": lambda y, gap: np.ma.array(np.where(gap, "?", y.astype(str)), mask=gap),
    "masked records": lambda y, gap: np.ma.array(y.astype([("y", float)]), mask=gap.tolist()),
}


@pytest.mark.parametrize("spelling", GAPS)
@QUICK
@given(st.lists(st.booleans(), max_size=4).flatmap(lambda g: st.permutations([*g, True, False])))
def test_a_gap_is_a_missing_measurement(spelling, gap):
    gap, x = np.array(gap), np.arange(len(gap))
    found = pc.FieldData(x=x, y=GAPS[spelling](x + 0.5, gap)).to_frame()
    np.testing.assert_array_equal(found[["x0", "y"]], np.column_stack([x, x + 0.5])[~gap])


def test_rows_in_a_list_keep_their_masks():
    rows = list(np.ma.masked_equal([[1.0, 2.0], [3.0, -999.0], [5.0, 6.0]], -999.0))
    with pytest.warns(UserWarning, match="1 of 3 runs failed"):
        runs = pc.Ensemble(t=[1, 2, 3], y=rows)
    np.testing.assert_array_equal(runs.y, [[1, 2], [5, 6]])


@pytest.mark.parametrize("holder", [list, tuple, pd.Series, pd.Categorical])
@pytest.mark.parametrize("gap", [np.nan, None, ""])
def test_a_gap_is_never_a_category(holder, gap):
    x = holder(["Cu", gap, "Al"])
    with pytest.raises(ValueError, match=r"`x` has NaN.*row 1"):
        pc.FieldData(x=x, y=[1.0, 2.0, 3.0])
    assert pc.FieldData(x=x, y=[1.0, np.nan, 3.0]).to_frame()["x0"].tolist() == ["Cu", "Al"]


@QUICK
@given(frames(), st.data(), st.sampled_from(["1,5", "1.2.3", "1_000", "<0.1", "3 m"]))
def test_text_among_numbers_is_refused_and_quoted(frame, data, text):
    row, column = (data.draw(st.integers(0, size - 1)) for size in frame.shape)
    table = frame.astype(object)
    table.iat[row, column] = text
    with pytest.raises(ValueError) as error:
        pc.Ensemble(t=table, y=np.arange(len(frame)))
    assert repr(frame.columns[column]) in str(error.value) and repr(text) in str(error.value)


@pytest.fixture(scope="module")
def plane():
    """An emulator of `a + 2 b + 4 c`."""
    t = pc.latin_hypercube(20, dict.fromkeys("abc", (0, 1)), random_seed=0)
    return pc.GPEmulator.fit(pc.Ensemble(t=t, y=t @ [1, 2, 4]), progressbar=False)


POINTS = {
    "dict": dict,
    "Series": pd.Series,
    "DataFrame": lambda point: pd.DataFrame([point]),
    "Dataset": xr.Dataset,
    "DataArray": lambda point: xr.DataArray(pd.Series(point)),
    "2-D DataArray": lambda point: xr.DataArray(pd.DataFrame([point])),
}


@pytest.mark.parametrize("holder", POINTS)
@QUICK
@given(names=st.permutations("abc"), spell=st.sampled_from([str, str.upper, " {} ".format]))
def test_a_point_is_matched_by_name(plane, holder, names, spell):
    values = {"a": 0.3, "b": 0.5, "c": 0.7}
    point = POINTS[holder]({spell(name): values[name] for name in names})
    assert plane.predict(t=point)["mean"].item() == pytest.approx(4.1, abs=0.02)


def emulator_of(levels):
    """An emulator of `t` plus the position of the level."""
    position, t = np.repeat(np.arange(len(levels)), 6), np.tile(np.linspace(0, 1, 6), len(levels))
    x = {"kind": pd.Categorical([levels[at] for at in position])}
    return pc.GPEmulator.fit(pc.Ensemble(x=x, t=t, y=t + position), progressbar=False)


@pytest.mark.parametrize(
    ("levels", "spellings"),
    [
        (["Cu", "Al", "none"], [[" cu", "AL", "None"], [b"Cu", b"Al", b"none"]]),
        ([10, 2, 1], [[10.0, 2.0, 1.0], ["10", "2", "1"]]),
        ([10.0, 2.0, 1.0], [[10, 2, 1]]),
        ([True, False], [["TRUE", "false"]]),
    ],
)
def test_a_level_is_found_however_it_is_spelled(levels, spellings):
    emulator = emulator_of(levels)

    @QUICK
    @given(st.lists(st.integers(0, len(levels) - 1), min_size=1, max_size=4))
    def check(positions):
        for spelled in (levels, *spellings):
            for holder in (list, pd.Categorical):
                x = {"kind": holder([spelled[at] for at in positions])}
                found = emulator.predict(x=x, t=[0.4])["mean"]
                np.testing.assert_allclose(found, np.add(positions, 0.4), atol=0.02)

    check()


@pytest.mark.parametrize("levels", [["1.1", "1.10"], ["01", "1"]])
def test_levels_that_are_one_number_are_never_mixed_up(levels):
    emulator = emulator_of(levels)
    found = emulator.predict(x={"kind": pd.Categorical(levels)}, t=[0.4])["mean"]
    np.testing.assert_allclose(found, [0.4, 1.4], atol=0.02)
    with pytest.raises(ValueError, match=r"could be.*astype\('category'\)"):
        emulator.predict(x={"kind": levels}, t=[0.4])
