"""Leave-out predictions of the emulators that put a GP on each basis weight."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pmcalib.gp.leave_out import (
    LeftOut,
    leave_out,
    leave_out_with_neighbours,
    nearest_outside_fold,
)

if TYPE_CHECKING:
    from pmcalib.emulators.basis.local import LocalSurrogate
    from pmcalib.emulators.basis.surrogate import BasisSurrogate
    from pmcalib.gp.conditioning import Conditioned

# Up to this many folds, factorising a local GP once for each is the quicker way.
_FEW_FOLDS = 20


def leave_out_exact(
    emulator: "BasisSurrogate",
    condition: Callable[[int], "Conditioned"],
    rows: np.ndarray,
    fold: np.ndarray,
) -> LeftOut:
    """For GPs on all the runs, in order, which `condition(j)` gives."""

    def component(j: int) -> tuple[np.ndarray, np.ndarray]:
        gp = condition(j)
        residual, variance = leave_out(gp.inverse.T @ gp.inverse, gp.alpha, fold)
        return emulator.weights[rows, j] - residual[rows], gp.process.variance * variance[rows]

    return _in_outputs(emulator, rows, *_by_component(emulator, component, len(rows)))


def leave_out_local(emulator: "LocalSurrogate", rows: np.ndarray, fold: np.ndarray) -> LeftOut:
    """What a local GP would predict if each row's fold had never been run."""
    points, weights, labels = emulator.points, emulator.weights, np.unique(fold[rows])
    count = min(emulator.n_neighbors, len(points) - int(np.bincount(fold).max()))
    if emulator.moving and count < 3:
        raise ValueError(
            f"Only {count} runs lie outside the largest fold, and a Student-t variance needs 3. "
            "Use more `folds`, or more runs."
        )
    if emulator.n_basis and len(labels) <= _FEW_FOLDS:
        mean, variance = np.empty((2, len(rows), emulator.n_basis))
        for label in labels:
            kept, own = fold != label, fold[rows] == label
            rest = replace(
                emulator,
                points=points[kept],
                weights=weights[kept],
                global_rows=(np.cumsum(kept) - 1)[emulator.global_rows[kept[emulator.global_rows]]],
                n_neighbors=count,
            )
            mean[own], variance[own] = rest.predict_weights(points[rows[own]])
        return _in_outputs(emulator, rows, mean, variance)

    others = np.arange(len(points)) if emulator.moving else emulator.others()
    if not len(others):
        whole = replace(emulator, global_rows=np.arange(len(points)))
        return leave_out_exact(emulator, whole.condition, rows, fold)

    def component(j: int) -> tuple[np.ndarray, np.ndarray]:
        process = emulator.processes[j]
        near = nearest_outside_fold(points, process.rates, others, rows, fold, count)
        if emulator.moving:
            from pmcalib.emulators.basis.moving_op import pack_runs, predict_from_neighbours

            buffer = pack_runs([process], points, weights[:, [j]], count, points[:0])
            mean, variance = predict_from_neighbours(points[rows], np.array(near), buffer)
            return mean[:, 0], variance[:, 0]
        residual, variance = leave_out_with_neighbours(
            emulator.condition(j), emulator.global_rows, points, weights[:, j], rows, fold, near
        )
        return weights[rows, j] - residual, process.variance * variance

    return _in_outputs(emulator, rows, *_by_component(emulator, component, len(rows)))


def _by_component(
    emulator: "BasisSurrogate", component: Callable[[int], tuple], count: int
) -> np.ndarray:
    """Means and variances, `(2, rows, components)`."""
    return np.reshape(emulator.each_component(component), (-1, 2, count)).transpose(1, 2, 0)


def _in_outputs(
    emulator: "BasisSurrogate", rows: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> LeftOut:
    basis = emulator.basis
    return LeftOut(
        basis.mean + emulator.weights[rows] @ basis.vectors.T,
        basis.mean + mean @ basis.vectors.T,
        variance @ basis.vectors.T**2,
        basis.truncation_variance,
    )
