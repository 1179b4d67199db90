"""What the case studies' scripts share: their folders, their slow results and their figures."""

import io
import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import pmcalib as pc

HERE = Path(__file__).parent


def folders(usage):
    if len(sys.argv) != 3:
        sys.exit(usage)
    data, results = map(Path, sys.argv[1:])
    results.mkdir(parents=True, exist_ok=True)
    return data, results


def stored_emulator(path, fit):
    if not path.exists():
        fit().save(path)
    return pc.load_emulator(path)


def stored_posterior(path, sample):
    if not path.exists():
        sample().to_netcdf(path)
    return az.from_netcdf(path)


def save(name):
    """Save the current figure with a palette, which makes the file a third of the size."""
    buffer = io.BytesIO()
    plt.savefig(buffer, dpi=150, bbox_inches="tight")
    plt.close()
    image = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    image.save(HERE / f"{name}.png", optimize=True)


def plot_marginals(idata, runs, log_scale=()):
    """Each parameter's posterior, against its spread over the runs."""
    figure, axes = plt.subplots(3, 4, figsize=(9, 5.4), layout="constrained")
    for ax in axes.flat[len(runs.bounds) :]:
        ax.remove()
    for ax, (name, bounds) in zip(axes.flat, runs.bounds.items(), strict=False):
        bins = (np.geomspace if name in log_scale else np.linspace)(*bounds, 31)
        draws = idata.posterior["theta"].sel(parameter=name).to_numpy().ravel()
        for label, values in {"runs": runs.t[name], "posterior": draws}.items():
            ax.stairs(
                np.histogram(values, bins)[0] / len(values), bins, fill=True, alpha=0.6, label=label
            )
        ax.set(xlabel=name, yticks=[], xscale="log" if name in log_scale else "linear")
        if name not in log_scale:
            ax.locator_params("x", nbins=3)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
