"""Programs written against each release still run, and what they saved still opens."""

import json
import shutil
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import pmcalib as pc
from pmcalib.backend.runtime.records import saved_as
from tests.releases import programs
from tests.support import PLAIN

RELEASES = sorted((Path(__file__).parents[1] / "fixtures").glob("release-*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@cache
def build(name):
    return programs.MODELS[name](progressbar=False, **PLAIN)


@each_release
def test_every_call_that_worked_still_binds(release):
    now = programs.signatures()
    for name, old in json.loads((release / "signatures.json").read_text()).items():
        assert name in now
        if old is None:
            assert now[name] is None, name
            continue
        positional = [p for p in old if p[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        assert all(p in now[name] for p in old), name
        added = [p for p in now[name] if p not in old]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


@each_release
@pytest.mark.parametrize("name", programs.MODELS)
def test_a_saved_posterior_is_accepted_and_means_the_same(release, name):
    idata, model = az.from_netcdf(release / f"{name}.nc"), build(name)
    saved = idata["log_likelihood"]["y"].to_numpy()
    pc.compute_log_likelihood(idata, model=model, progressbar=False)
    # A refit on another machine stops at slightly different hyperparameters.
    np.testing.assert_allclose(idata["log_likelihood"]["y"], saved, atol=0.02)
    assert {rv.name for rv in model.free_RVs + model.deterministics} >= set(idata["posterior"])

    old = idata["predictions"].to_dataset()
    new = pc.predict(idata, model=model, x=[[0.2]], random_seed=2, progressbar=False)
    assert all(new[key].dims == old[key].dims for key in old.variables)
    gap = (new.reality - old.reality).mean(["chain", "draw"])
    assert (abs(gap) < 1.5 * old.reality.std(["chain", "draw"])).all()


@each_release
def test_a_saved_checkpoint_resumes_without_a_run(release, tmp_path):
    path = shutil.copy(release / "checkpoint.sqlite", tmp_path)
    with pytest.warns(UserWarning, match="1 of 6 runs failed.*too fast"):
        runs = programs.run_with_checkpoint(lambda x, theta: np.zeros(6), path)
    expected = np.exp(-runs.t.to_numpy() * programs.TIMES) * np.c_[[2, 1, 2, 1, 2]]
    np.testing.assert_allclose(runs.y, expected, rtol=1e-14)


@pytest.mark.parametrize("path", [p for own in RELEASES for p in own.glob("sequential.sqlite")])
def test_a_saved_sequential_design_resumes_without_a_run(path, tmp_path):
    with warnings.catch_warnings(action="ignore"):  # a later release may want more runs
        runs = programs.design_with_checkpoint(
            lambda x, theta: np.zeros((len(x), 6)), shutil.copy(path, tmp_path)
        )
    pairs = zip(runs.x.to_numpy(), runs.t.to_numpy(), strict=True)
    expected = [programs.decay(x[None], theta)[0] for x, theta in pairs]
    assert len(expected) == 14
    np.testing.assert_allclose(runs.y, expected, rtol=1e-14)


def test_a_renamed_field_cannot_drop_out_of_the_format():
    @dataclass
    class Renamed:
        spread: float = 1.0

    with pytest.raises(TypeError, match="spread"):
        saved_as(variance="variance")(Renamed)
