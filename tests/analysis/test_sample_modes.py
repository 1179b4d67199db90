"""Which runs stand for which modes, when chains cross some valleys and not others."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from pmcalib.analysis.diagnosis.convergence import Convergence
from pmcalib.analysis.sample import converge
from pmcalib.analysis.sample.rounds import Limits


def sample(monkeypatch, reach):
    """The chains that start in mode `k` spend equal time in the modes `reach[k]`."""

    def run(k):
        modes = np.repeat(reach[k], 60 // len(reach[k]))[None]
        return xr.DataTree.from_dict(
            {"posterior": xr.Dataset({"mode": (("chain", "draw"), modes)}, {"draw": range(60)})}
        )

    landscape = SimpleNamespace(
        modes=reach,
        about=lambda k: k,
        is_visited=lambda k, idata: k in idata["posterior"]["mode"],
        weigh=lambda parts: np.full(len(parts), 1 / len(parts)),
    )
    rounds = SimpleNamespace(options={}, say=print, run=run, interrupted=False, limits=Limits())
    monkeypatch.setattr(converge, "judge", lambda *_: Convergence())
    posterior = converge._sample_each_mode(None, rounds, landscape, len(reach)).idata["posterior"]
    return set(np.unique(posterior["mode"])), posterior.attrs["modes_weighed"]


def test_a_run_that_reaches_every_mode_of_another_replaces_it(monkeypatch):
    assert sample(monkeypatch, [[0], [0, 1], [2]]) == ({0, 1, 2}, 1)


@pytest.mark.parametrize("shared", [0, 1])
def test_runs_that_partly_overlap_lose_no_mode_and_are_flagged(monkeypatch, shared):
    with pytest.warns(UserWarning, match="weights may be wrong"):
        assert sample(monkeypatch, [[0, 1], [1], [2, shared]]) == ({0, 1, 2}, 0)
