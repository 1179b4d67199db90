"""Save what this release writes, for `tests/releases` to hold every later one to.

Usage: python -m scripts.pin_release COMMIT
It refuses to replace a release's files.
"""

import json
import sys
import warnings
from pathlib import Path

import pymc as pm

import pmcalib as pc
from tests.releases import programs
from tests.support import PLAIN

folder = Path(__file__).parents[1] / "tests" / "fixtures" / f"release-{sys.argv[1]}"
folder.mkdir()
rows = [f"{json.dumps(name)}: {json.dumps(own)}" for name, own in programs.signatures().items()]
(folder / "signatures.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
with warnings.catch_warnings(action="ignore"):  # one run fails on purpose
    programs.run_with_checkpoint(programs.checkpointed, folder / "checkpoint.sqlite")
    programs.design_with_checkpoint(programs.decay, folder / "sequential.sqlite")

for name, build in programs.MODELS.items():
    model = build(progressbar=False, **PLAIN)
    idata = pm.sample(10, tune=150, chains=2, cores=1, model=model, random_seed=1, quiet=True)
    pc.compute_log_likelihood(idata, model=model, progressbar=False)
    idata["predictions"] = pc.predict(idata, model=model, x=[[0.2]], random_seed=2)
    del idata["sample_stats"]
    idata.to_netcdf(folder / f"{name}.nc")
    print(name, flush=True)
