"""Time from built-in data to a posterior in a new process, with cold and warm compile caches."""

import os
import subprocess
import sys
import tempfile

from harness import report

SETUP = "import time, numpy as np, pymc as pm, arviz, pmcalib as pc; start = time.perf_counter()"
END = "pm.sample(model=model, chains=4, quiet=True); print(time.perf_counter() - start)"
MODELS = {
    "trivial": (
        "with pm.Model() as model: "
        "pm.Normal('y', pm.Normal('a'), pm.HalfNormal('b'), observed=np.arange(10.0) + SEED)"
    ),
    "Bayarri S-GaSP": (
        "data = pc.datasets.bayarri(); table = data.field.to_frame(); "
        "field = pc.FieldData(x=table.iloc[:, 1], y=table.y + 0.01 * SEED); "
        "model = pc.sgasp_model(data.simulator, field, trend='constant')"
    ),
    "ball-drop FlaGP": (
        "data = pc.datasets.ball_drop(random_seed=SEED); "
        "model = pc.flagp_model(data.runs, data.field, progressbar=False)"
    ),
}


def seconds(code, **variables):
    command = [sys.executable, "-c", code]
    return float(subprocess.check_output(command, env=os.environ | variables).split()[-1])


times = {}
for name, build in MODELS.items():
    with tempfile.TemporaryDirectory() as cache:
        caches = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        scripts = (f"SEED = {seed}\n{SETUP}\n{build}\n{END}" for seed in (0, 0, 0, 0, 1))
        cold, *warm, other = (seconds(script, **caches) for script in scripts)
        times[name] = {"cold cache": cold, "warm cache": min(warm), "warm, other data": other}
trivial = times.pop("trivial")
for name, own in times.items():
    for cache, value in own.items():
        report(f"First answer, {name}, {cache}", value, "s", trivial[cache], "a trivial model")
code = "import pymc; from time import perf_counter as t; s = t(); import pmcalib; print(t() - s)"
report("`import pmcalib` after `import pymc`", 1e3 * seconds(code), "ms", 300, "target")
