"""The large problem with default options, from the runs to a converged posterior."""

from _problems import accuracy, large_field, large_runs, large_test
from harness import report, sample, seconds_per_call, stopwatch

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
scores = accuracy(emulator.predict(t=t), y)
report("Large problem, defaults: fit", fit.seconds, "s", accuracy=f"{scores} (R FlaGP: 0.00464)")
paper = pc.LocalGPEmulator.fit(runs, algorithm="paper", n_basis=7, progressbar=False)
ours, theirs = (seconds_per_call(lambda own=own: own.predict(t=t)) for own in (emulator, paper))
report("Large problem, defaults: 1000 predictions", ours, "s", theirs, "the paper's algorithm")
