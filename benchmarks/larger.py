"""The large problem with ten times the runs: 2.4 GB of outputs."""

from _problems import accuracy, large_runs, large_test
from harness import report, stopwatch

import pmcalib as pc

seconds = []
for count in (20_000, 200_000):
    runs = large_runs(count)
    with stopwatch() as fit:
        emulator = pc.LocalGPEmulator.fit(runs, progressbar=False)
    seconds.append(fit.seconds)
t, y = (values[:100] for values in large_test(200_000))
scores = accuracy(emulator.predict(t=t), y)
report(
    "200,000 runs (2.4 GB), defaults: fit",
    seconds[1],
    "s",
    seconds[0],
    "20,000 runs",
    accuracy=scores,
)
