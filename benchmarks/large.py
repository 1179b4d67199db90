"""The large problem with default options, from the runs to a converged posterior."""

from _problems import accuracy, large_field, large_runs, large_test
from harness import report, sample, stopwatch

import pmcalib as pc

runs, (t, y) = large_runs(), large_test()
with stopwatch() as fit:
    emulator = pc.LocalGPEmulator.fit(runs, progressbar=False)
with stopwatch() as build:
    model = pc.flagp_model(emulator, large_field())
run = sample(model)
total = fit.seconds + build.seconds + run.compile_seconds + run.seconds
divergences = int(run.idata.sample_stats["diverging"].sum())
details = f"R-hat {run.r_hat:.3f}, ESS {run.ess:.0f}, {divergences} divergences"
report(
    "Large problem, defaults: fit, build, compile and sample",
    total,
    "s",
    600,
    "target",
    accuracy=details,
)
with stopwatch() as watch:
    scores = accuracy(emulator.predict(t=t), y)
report("Large problem, defaults: fit", fit.seconds, "s", accuracy=f"{scores} (R FlaGP: 0.00464)")
report("Large problem, defaults: 1000 predictions", watch.seconds, "s")
