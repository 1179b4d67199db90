"""Time from data to a posterior in a new process, with cold and warm compile caches.

An argument sets the number of rounds, each of about four minutes.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict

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


# The models take turns, because a machine's speed drifts.
CASES = [("cold cache", 0), ("warm cache", 0), ("warm cache, other data", 1)]
times = defaultdict(list)
for _ in range(int(sys.argv[1]) if sys.argv[1:] else 2):
    with tempfile.TemporaryDirectory() as directory:
        for case, seed in CASES:
            for number, (name, build) in enumerate(MODELS.items()):
                cache = os.path.join(directory, str(number))
                caches = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
                script = f"SEED = {seed}\n{SETUP}\n{build}\n{END}"
                times[name, case].append(seconds(script, **caches))
for (name, case), own in times.items():
    if name != "trivial":
        ours, trivial = statistics.median(own), statistics.median(times["trivial", case])
        report(f"First answer, {name}, {case}", ours, "s", trivial, "a trivial model")
code = "import pymc; from time import perf_counter as t; s = t(); import pmcalib; print(t() - s)"
report("`import pmcalib` after `import pymc`", 1e3 * seconds(code), "ms", 300, "target")
