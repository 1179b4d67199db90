"""Steady flow through a porous square, after section 4.3 of Zhang et al. (2015).

The log permeability has three smooth modes, where the paper's has fifty of a rough field.
"""

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import pmcalib as pc

NAMES = ("velocity 1", "velocity 2", "pressure")


def cells(side):
    centres = (np.arange(side) + 0.5) / side
    return pd.DataFrame({"s1": np.repeat(centres, side), "s2": np.tile(centres, side)})


def flow(unit, side=32):
    """Finite volumes for `(runs, 3)` uniform inputs. Returns `(runs, cells, 3)`."""
    s1, s2 = cells(side).to_numpy().T
    modes = np.array(
        [np.cos(np.pi * s1), np.cos(np.pi * s2), np.cos(np.pi * s1) * np.cos(np.pi * s2)]
    )
    wells = 10.0 * (np.minimum(s1, s2) > 7 / 8) - 10.0 * (np.maximum(s1, s2) < 1 / 8)
    step, same = side * sparse.csr_array(np.diff(np.eye(side), axis=0)), sparse.eye_array(side)
    slopes, out = [sparse.kron(step, same, "csr"), sparse.kron(same, step, "csr")], []
    for weights in stats.norm.ppf(0.02 + 0.96 * np.asarray(unit)):
        resistance = np.exp(-0.5 * weights @ modes)
        faces = [sparse.diags_array(2 * side / (abs(d) @ resistance)) @ d for d in slopes]
        matrix = sum(d.T @ face for d, face in zip(slopes, faces, strict=True)).tocsc()
        pressure = np.append(0, spsolve(matrix[1:, 1:], wells[1:]))
        speeds = [
            -abs(d).T @ (f @ pressure) / (2 * side) for d, f in zip(slopes, faces, strict=True)
        ]
        out.append(np.column_stack([*speeds, pressure - pressure.mean()]))
    return np.array(out)


def runs(count, seed, side=32):
    t = stats.qmc.LatinHypercube(3, rng=seed).random(count)
    y = dict(zip(NAMES, np.moveaxis(flow(t, side), 2, 0), strict=True))
    bounds = {f"mode {k}": (0, 1) for k in (1, 2, 3)}
    return pc.Ensemble(t=t, y=y, index=cells(side), bounds=bounds)
