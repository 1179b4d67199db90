"""The large problem with the FlaGP paper's algorithm and 7 basis vectors."""

from _problems import accuracy, large_field, large_runs, large_test
from harness import report, seconds_per_call

import pmcalib as pc

runs, (t, y) = large_runs(), large_test()
options = {"algorithm": "paper", "n_basis": 7, "progressbar": False}
emulator = pc.LocalGPEmulator.fit(runs, **options)
scores = f"{accuracy(emulator.predict(t=t), y)} (R FlaGP: 0.00464)"
seconds = seconds_per_call(lambda: pc.LocalGPEmulator.fit(runs, **options))
report("Large problem, the paper's algorithm: fit", seconds, "s", 9.9, "R FlaGP", accuracy=scores)
seconds = seconds_per_call(lambda: emulator.predict(t=t))
report("Large problem, the paper's algorithm: 1000 predictions", seconds, "s", 3.7, "R FlaGP")

model = pc.flagp_model(emulator, large_field())
density, point = model.compile_logp(), model.initial_point()
seconds = seconds_per_call(lambda: density(point))
report("Large problem, the paper's algorithm: one density", 1e3 * seconds, "ms", 79, "R FlaGP")
