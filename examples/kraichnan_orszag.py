"""The Kraichnan-Orszag problem of Zhang et al. (2015), section 4.2.

It fits 600 inputs x 10 times x 3 outputs, and predicts a 31 x 31 grid of inputs at times 11 and 12,
beyond the runs. It saves the mean response over the inputs to kraichnan_orszag.png.
"""

import time

import matplotlib.pyplot as plt
import numpy as np

import pmcalib as pc

EQUATION_3 = {"kernel": "input_time", "smoothness": 0.5, "nugget": 1e-6}
# Each model's options, and its errors in the paper's Table 2.
MODELS = {
    "equation 3": (EQUATION_3 | {"n_knots": 200, "n_blocks": 30}, "0.078, 0.233, 0.610"),
    "separable": (EQUATION_3 | {"separable": True}, "0.090, 0.247, 0.674"),
    "squared exponential": (
        {"kernel": "squared_exponential", "nugget": 1e-6},
        "0.092, 0.290, 0.594",
    ),
    "defaults": ({}, ""),
}

problem = pc.datasets.kraichnan_orszag()
side = np.linspace(-1, 1, 31)
grid = np.column_stack([np.repeat(side, 31), np.tile(side, 31)])
inputs = np.random.default_rng(1).uniform(-1, 1, (1000, 2))


def squared_errors(emulator, t, times):
    error = emulator.predict(t=t, index=times)["mean"] - problem.reality(t, times)
    return (error**2).mean(["point", "index"]).data


print("| Model | Fit | Interaction | MSPE at times 11, 12 | Table 2 | MSPE at times 1 to 10 |")
print("|---|---|---|---|---|---|")
for name, (options, paper) in MODELS.items():
    start = time.perf_counter()
    emulator = pc.NonseparableEmulator.fit(problem.runs, progressbar=False, **options)
    seconds = time.perf_counter() - start
    interaction = float(emulator.hyperparameters.get("interaction", 0))
    later = ", ".join(f"{e:.3f}" for e in squared_errors(emulator, grid, [11, 12]))
    within = ", ".join(f"{e:.4f}" for e in squared_errors(emulator, inputs, np.arange(1, 11)))
    print(f"| {name} | {seconds:.0f} s | {interaction:.2f} | {later} | {paper} | {within} |")
print(f"\nThe defaults chose {emulator}")

times = np.linspace(1, 10, 46)
response = emulator.mean_response(t=inputs, index=times)
truth = problem.reality(inputs, times).mean(axis=0)
figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for ax, name, true in zip(axes, response["output"].data, truth.T, strict=True):
    mean, spread, sd = (response[key].sel(output=name) for key in ("mean", "spread", "sd"))
    ax.fill_between(times, mean - spread, mean + spread, color="0.9", label="sd over the inputs")
    ax.fill_between(times, mean - 2 * sd, mean + 2 * sd, alpha=0.4, label="emulator's 2 sd")
    ax.plot(times, mean, label="mean response")
    ax.plot(times[::3], true[::3], "k.", label="simulator")
    ax.set(xlabel="time", title=name)
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
figure.savefig("kraichnan_orszag.png", dpi=120)
