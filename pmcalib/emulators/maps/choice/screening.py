"""Find the outputs that would spoil the emulation of the others."""

from dataclasses import replace

import numpy as np

from pmcalib.emulators.maps.choice.shared_gp import SharedGP

# These were chosen by hand, and `validation/unseen.py` checks them.
# An output is unpredictable if its leave-one-out error is above this share of its sd.
_UNPREDICTABLE = 0.9
# Outputs with errors above this share are set apart
_HARD = 0.03
# from those whose errors are this many times smaller.
_GAP = 5.0
# Factors on the starting rates, and nuggets: from nearly a polynomial to nearly a local mean.
_UNFITTED = (0.1, 1e-9), (0.4, 1e-6), (0.5, 0.1), (2.0, 0.1)


def relative_errors(y: np.ndarray, *gps: SharedGP) -> np.ndarray:
    """Each output's least leave-one-out error under the `gps`, over its sd. A constant has 0."""
    sd = y.std(axis=0)
    varies = sd > 1e-13 * np.abs(y).max(axis=0)
    errors = [np.sqrt(np.mean((y - gp.leave_out(y)[0]) ** 2, axis=0)) for gp in gps]
    return np.divide(np.min(errors, axis=0), sd, out=np.zeros(len(sd)), where=varies)


def rough_errors(y: np.ndarray, start: SharedGP) -> np.ndarray:
    """`relative_errors` under GPs that are not fitted, and so not misled by any output."""
    gps = [replace(start, rates=k * start.rates, nugget=nugget) for k, nugget in _UNFITTED]
    return relative_errors(y, *gps)


def worth_fitting(errors: np.ndarray) -> np.ndarray:
    """The outputs that vary and are not unpredictable, or else all that vary."""
    worth = (errors > 0) & (errors < _UNPREDICTABLE)
    return worth if worth.any() else errors > 0


def find_blocks(errors: np.ndarray) -> np.ndarray | None:
    """`Runs.blocks` from `relative_errors`: the easy, hard and unpredictable outputs, or None."""
    worth = worth_fitting(errors)
    blocks = np.where(worth | (errors == 0), 0, 2)
    ordered = np.sort(errors[worth])
    gaps = np.where(ordered[1:] > _HARD, ordered[1:] / ordered[:-1], 0)
    if len(gaps) and gaps.max() > _GAP:
        blocks[worth & (errors > ordered[gaps.argmax()])] = 1
    return np.unique(blocks, return_inverse=True)[1] if blocks.any() else None


def are_curves(y: np.ndarray, errors: np.ndarray, groups: np.ndarray, noisy: bool = False) -> bool:
    """Whether the outputs that are hard to predict may be those that a feature moves through.

    They are not if a whole variable is unpredictable, or a large output is unlike every other.
    In `noisy` runs, that is any output which the feature never reaches.
    """
    worth = worth_fitting(errors)
    centred = y - y.mean(axis=0)
    if np.setdiff1d(groups[errors > 0], groups[worth]).size:
        return False
    if noisy:
        return True
    sizes = np.linalg.norm(centred, axis=0)
    suspects = np.flatnonzero(~worth & (sizes > 0.1 * np.median(sizes)))
    unit = centred / (sizes + 1e-300)
    likeness = np.abs(unit[:, suspects[:: 1 + len(suspects) // 400]].T @ unit)
    return bool(np.all(np.sort(likeness, axis=1)[:, -2] > 0.7))
