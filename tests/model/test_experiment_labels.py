"""What a user gives for each experiment reaches that experiment, though a long table is sorted."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmcalib as pc
from tests.support import log_likelihood

TIME = np.array([1.0, 2, 3])
LINE = pc.Simulator(lambda x, t: t[0] * TIME, bounds={"k": (0, 4)}, index=TIME)
# As text these sort as e1, e10, e2, e3. The table has a third order.
SLOPES = pd.Series({"e3": 1.0, "e10": 2.0, "e1": 1.0, "e2": 2.0})
TABLE = pd.DataFrame(
    {
        "experiment": SLOPES.index.repeat(3),
        "batch": np.repeat(["low", "high", "low", "high"], 3),
        "time": np.tile(TIME, 4),
        "value": np.random.default_rng(0).normal(np.outer(SLOPES, TIME).ravel(), 0.05),
    }
)
BATCH = TABLE.groupby("experiment")["batch"].first()


def test_groups_are_matched_by_their_index():
    field = pc.FieldData.from_long(TABLE)
    options = {"priors": {"k": pc.Varying(by=BATCH)}, "noise": pc.Noise(per_output=BATCH)}
    model = pc.calibration_model(LINE, field, **options)
    fit = pc.fit_map(model, restarts=1)
    units = fit.posterior["k_units"].sel(k_unit=["low", "high"])
    np.testing.assert_allclose(np.ravel(units), [1, 2], atol=0.05)
    slopes, sds = pd.Series({"low": 1.0, "high": 2.0}), pd.Series({"low": 0.03, "high": 0.2})
    values = {rv.name: fit.posterior[rv.name][0, 0] for rv in model.free_RVs}
    values["k_units"] = slopes[list(model.coords["k_unit"])]
    values["noise_sd"] = sds[list(model.coords["noise_group"])]
    means = TABLE["time"] * TABLE["batch"].map(slopes)
    expected = stats.norm.logpdf(TABLE["value"], means, TABLE["batch"].map(sds))
    assert log_likelihood(model, **values) == pytest.approx(expected.sum())
    pc.compute_log_likelihood(fit, model=model, by="experiment", progressbar=False)
    assert fit.log_likelihood["experiment"].to_numpy().tolist() == ["e1", "e2", "e3", "e10"]


def test_positions_are_refused_once_the_order_has_changed():
    curves, listed = pc.FieldData.from_long(TABLE), TABLE.drop_duplicates("experiment")["batch"]
    with pytest.raises(ValueError, match="`by` gives its labels by position"):
        pc.calibration_model(LINE, curves, priors={"k": pc.Varying(by=listed)})
    scalars = pc.FieldData.from_long(TABLE[["experiment", "value"]])
    level = pc.Simulator(lambda x, t: t[0], bounds={"k": (0, 4)})
    with pytest.raises(ValueError, match="`per_output` gives its labels by position"):
        pc.calibration_model(level, scalars, noise=pc.Noise(per_output=TABLE["batch"]))
    with pytest.raises(ValueError, match="`by` has no row for 'e1'"):
        pc.calibration_model(LINE, curves, priors={"k": pc.Varying(by=BATCH.drop("e1"))})


def test_a_series_by_output_groups_the_outputs():
    source = pc.Simulator(lambda x, t: t[0] * np.ones(3), bounds={"k": (0, 4)}, index=[*"uvw"])
    y = pd.DataFrame(np.random.default_rng(0).normal(2, 0.1, (3, 3)), columns=[*"uvw"])
    noise = pc.Noise(per_output=pd.Series({"w": "laser", "u": "gauge", "v": "gauge"}))
    model = pc.calibration_model(source, pc.FieldData(y=y), noise=noise)
    expected = stats.norm.logpdf(y, 2, [0.1, 0.1, 0.3]).sum()
    assert log_likelihood(model, theta=[2], noise_sd=[0.1, 0.3]) == pytest.approx(expected)


def test_several_columns_may_name_a_unit():
    field = pc.FieldData.from_long(TABLE, experiment=["batch", "experiment"])
    model = pc.calibration_model(LINE, field, priors={"k": pc.Varying()})
    assert model.coords["k_unit"] == ("high, e10", "high, e2", "low, e1", "low, e3")
