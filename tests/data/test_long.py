"""A long table gives what the same numbers give as arrays."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pmcalib as pc

RNG = np.random.default_rng(0)
DESIGN = pd.DataFrame(
    {"run": [f"r{i}" for i in range(12)], "k": RNG.uniform(1, 2, 12), "load": np.arange(1.0, 13)}
)
AT = np.array([0.5, 1, 2, 4])
Y = DESIGN.load.to_numpy()[:, None] * np.exp(-DESIGN.k.to_numpy()[:, None] * AT)
LONG = pd.DataFrame({"run": DESIGN.run.repeat(4), "time": np.tile(AT, 12), "v": Y.ravel()})
LONG = LONG.sample(frac=1, random_state=0).reset_index(drop=True)
KINDS = [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, lambda f: pl.from_pandas(f).lazy()]


def check(runs):
    np.testing.assert_array_equal(runs.y, Y)
    np.testing.assert_array_equal(runs.index, AT)
    pd.testing.assert_frame_equal(runs.t, DESIGN[["k"]])
    pd.testing.assert_frame_equal(runs.x, DESIGN[["load"]])


@pytest.mark.parametrize("kind", KINDS)
def test_inputs_come_from_their_own_table_or_from_columns(kind):
    check(pc.Ensemble.from_long(kind(LONG), t=kind(DESIGN), x="load"))
    check(pc.Ensemble.from_long(kind(LONG.merge(DESIGN)), t=["k"], x=["load"]))
    check(pc.Ensemble(t=kind(DESIGN[["k"]]), x=kind(DESIGN[["load"]]), y=Y, index=pl.Series(AT)))


def test_runs_are_matched_by_label_and_never_by_position():
    backwards = pc.Ensemble.from_long(LONG, t=DESIGN.set_index("run")[::-1], x="load")
    np.testing.assert_array_equal(backwards.y[np.argsort(backwards.x["load"])], Y)
    with pytest.raises(ValueError, match="has no row for 'r0'"):
        pc.Ensemble.from_long(LONG, t=DESIGN[1:])
    with pytest.raises(ValueError, match="unclear which of its rows"):
        pc.Ensemble.from_long(LONG, t=DESIGN[["k"]])
    with pytest.warns(UserWarning, match="1 of 12 runs failed.*'r3'"):
        assert len(pc.Ensemble.from_long(LONG[LONG.run != "r3"], t=DESIGN)) == 11


def test_variables_as_a_column_or_as_several():
    wide = LONG.assign(w=2 * LONG.v)
    melted = wide.melt(["run", "time"])
    for runs in (
        pc.Ensemble.from_long(wide, t=DESIGN, value=["v", "w"]),
        pc.Ensemble.from_long(melted, t=DESIGN),
    ):
        np.testing.assert_array_equal(runs.y, np.stack([Y, 2 * Y], axis=2))


@pytest.mark.parametrize("kind", KINDS[:3])
def test_field_data_keep_each_value_with_its_place_and_sd(kind):
    table = LONG.merge(DESIGN).iloc[5:].assign(error=lambda f: 0.1 + f.v, gauge="a")
    table.loc[table.time > 1, "gauge"] = "b"
    field = pc.FieldData.from_long(
        kind(table), experiment="run", x="load", value="v", variable="gauge", sd="error"
    )
    found = field.to_frame().sort_values("y")[
        ["experiment", "load", "output", "time", "y", "noise_sd"]
    ]
    wanted = table.sort_values("v")[["run", "load", "gauge", "time", "v", "error"]]
    pd.testing.assert_frame_equal(
        found.set_axis(wanted.columns, axis=1).set_axis(wanted.index), wanted, check_dtype=False
    )


def test_repeated_times_are_replicates_and_scalars_need_no_index():
    trace = pc.FieldData.from_long({"time": [2.0, 1, 1], "v": [5.0, 3, 4]})
    assert trace.to_frame()[["time", "y"]].to_numpy().tolist() == [[1, 3], [1, 4], [2, 5]]
    drops = pc.FieldData.from_long({"h": [1.0, 1, 2], "fall": [0.4, 0.5, 0.6]}, x="h")
    assert len(drops) == 3 and list(drops.to_frame()["y"]) == [0.4, 0.5, 0.6]


def test_an_untidy_file_reads_the_same():
    text = LONG.set_axis([" Run", "TIME ", "v"], axis=1).to_csv() + ",,,\n"
    runs = pc.Ensemble.from_long(pd.read_csv(io.StringIO(text)), t=DESIGN, index="time")
    np.testing.assert_allclose(runs.y, Y, rtol=1e-12)
