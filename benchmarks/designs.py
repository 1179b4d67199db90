"""The time and the spacing of `latin_hypercube`, up to a million runs, beside SciPy's hypercube.

The gap is the distance between the two closest runs. Arguments replace the numbers of runs.
"""

import sys

import numpy as np
from harness import report, stopwatch
from scipy.spatial import KDTree
from scipy.stats import qmc

import pmcalib as pc

INPUTS = 6
BOUNDS = {f"u{i}": (0, 1) for i in range(INPUTS)}


def gap(points):
    tree = KDTree(points)
    # The gap of a few runs bounds the search for the others'.
    bound = tree.query(points[:1000], k=2)[0][:, 1].min()
    return min(bound, tree.query(points, k=2, distance_upper_bound=bound)[0][:, 1].min())


if __name__ == "__main__":
    pc.latin_hypercube(10, BOUNDS)  # loads the compiled code
    for count in map(int, sys.argv[1:] or [100, 10_000, 100_000, 1_000_000]):
        with stopwatch() as plain:
            random = qmc.LatinHypercube(INPUTS, rng=0).random(count)
        least = gap(random)
        for method in ("maximin", "orthogonal", "sobol"):
            with stopwatch() as watch:
                design = pc.latin_hypercube(count, BOUNDS, method=method, random_seed=0)
            work = f"`latin_hypercube`, {method}, {count:,} runs of {INPUTS} inputs"
            note = f"gap {gap(np.asarray(design)) / least:.1f} times SciPy's"
            report(work, watch.seconds, "s", plain.seconds, "SciPy, unoptimised", accuracy=note)
