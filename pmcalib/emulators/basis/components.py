"""Split an ensemble's outputs into components, and fit a GP to as many as are worth it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmcalib.backend.runtime.options import require_count
from pmcalib.backend.runtime.parallel import map_tasks, progress
from pmcalib.backend.runtime.rows import split_by
from pmcalib.backend.runtime.types import ExecutorLike
from pmcalib.data.runs import Runs
from pmcalib.data.tables.outputs import Outputs
from pmcalib.emulators.basis.decomposition import Basis, Decomposition
from pmcalib.emulators.maps.alignment import Alignment
from pmcalib.emulators.options import scale_groups
from pmcalib.gp.process import Process
from pmcalib.gp.subsets import crowding

_MOST_COMPONENTS = 32
# Components are fitted in rounds of a fixed size, so the result does not depend on the executor.
_ROUND = 4
# More components stop paying when the discarded variance is below this share of the GPs' error,
_SMALL_BESIDE_ERROR = 0.01
# or below this share of the outputs' variance.
_SMALL = 1e-7
# Designs that fill their box have a `crowding` above this. In a cluster, the error of a smooth
# function falls at least as the square of the spacing.
_EVEN = 0.25


class Block(NamedTuple):
    """Some of the outputs, their components, and how many of those to keep if that is set.

    `crowded_error` is the share of the GPs' mean error that may be left where runs crowd most.
    """

    columns: np.ndarray
    components: Decomposition
    n_basis: int | None
    crowded_error: float = 1.0


def decompose(
    runs: Runs,
    n_basis: float | None,
    scaling: str,
    rng: np.random.Generator,
    *,
    center: bool = True,
    aligned: Alignment | None = None,
) -> list[Block]:
    """Check `n_basis` and `scaling`, and decompose each of `runs.blocks`.

    A number of vectors goes to the blocks in turn. An alignment's shift and stretch come beside it.
    """
    outputs = runs.outputs
    groups = scale_groups(runs.index, scaling)
    if aligned is not None:
        knots = (outputs.shape[1] - 2) // aligned.n_variables
        groups = np.append([0, 0], np.repeat(groups[: aligned.n_variables], knots))
    if n_basis is not None and not isinstance(n_basis, float):
        count = require_count(n_basis, "n_basis")
        most = min(outputs.shape)
        if count > most:
            raise ValueError(
                f"`n_basis` is {count}, but {outputs.shape[0]} runs of {outputs.shape[1]} outputs "
                f"have at most {most} components. Ask for fewer, or leave it out."
            )
    crowded = min(1.0, (crowding(runs.placed_inputs()) / _EVEN) ** 4)
    if runs.blocks is None:
        found = _decompose(outputs, groups, n_basis, rng, center)
        return [Block(np.arange(len(groups)), *found, crowded)]
    blocks = []
    for columns in split_by(runs.blocks):
        own = np.unique(groups[columns], return_inverse=True)[1]
        part = replace(outputs, columns=columns)
        blocks.append(Block(columns, *_decompose(part, own, n_basis, rng, center), crowded))
        if aligned is not None:
            n_basis = None
        elif n_basis is not None and not isinstance(n_basis, float):
            n_basis -= blocks[-1].n_basis or 0
    return blocks


def _decompose(
    outputs: Outputs,
    groups: np.ndarray,
    n_basis: float | None,
    rng: np.random.Generator,
    center: bool,
) -> tuple[Decomposition, int | None]:
    if n_basis is None:
        return Decomposition(outputs, groups, _MOST_COMPONENTS, rng, center=center), None
    if isinstance(n_basis, float):
        if not 0 < n_basis < 1:
            raise ValueError(
                f"`n_basis` is {n_basis!r}. Give a whole number of basis vectors, or a share of "
                "the variance between 0 and 1."
            )
        rank = 8
        while True:
            components = Decomposition(outputs, groups, rank, rng, center=center)
            count = int(np.searchsorted(np.cumsum(components.shares), n_basis)) + 1
            if count <= rank or rank >= min(outputs.shape):
                return components, min(count, len(components.shares))
            rank *= 4
    count = int(n_basis)
    components = Decomposition(outputs, groups, count, rng, center=center)
    return components, min(count, len(components.shares))


def fit_components(
    blocks: Sequence[Block],
    task: Callable[[np.ndarray], tuple[object, ...]],
    fit: Callable[..., Process],
    *,
    executor: ExecutorLike | None,
    progressbar: bool,
) -> tuple[Basis, np.ndarray, tuple[Process, ...]]:
    """Run `fit(*task(weights))` for each component. Return the basis, its weights and their GPs."""
    fits = [_fit_block(b, task, fit, executor, progressbar) for b in blocks]
    weights = [b.components.weights[:, : len(own)] for b, own in zip(blocks, fits, strict=True)]
    basis = join_blocks(blocks, [*map(len, fits)])
    return basis, np.ascontiguousarray(np.hstack(weights)), tuple(p for own in fits for p in own)


def join_blocks(blocks: Sequence[Block], counts: Sequence[int]) -> Basis:
    """One basis with this many vectors from each block."""
    bases = [block.components.basis(count) for block, count in zip(blocks, counts, strict=True)]
    if len(bases) == 1:
        return bases[0]
    order = np.argsort(np.concatenate([block.columns for block in blocks]))
    shares = [basis.shares * len(basis.mean) / len(order) for basis in bases]
    kept, rest = zip(*map(np.split, shares, np.c_[counts]), strict=True)

    def joined(name: str) -> np.ndarray:
        parts = [getattr(basis, name) for basis in bases]
        return (np.concatenate(parts) if parts[0].ndim == 1 else linalg.block_diag(*parts))[order]

    names = ("mean", "vectors", "leftover", "white", "low", "high")
    return Basis(shares=np.concatenate([*kept, *rest]), **{name: joined(name) for name in names})


def _fit_block(
    block: Block,
    task: Callable[[np.ndarray], tuple[object, ...]],
    fit: Callable[..., Process],
    executor: ExecutorLike | None,
    progressbar: bool,
) -> list[Process]:
    shares = block.components.shares
    weights = block.components.weights
    count = block.n_basis
    discarded = 1 - np.cumsum(shares)
    most = count
    if most is None:
        enough = int(np.sum(discarded > _SMALL)) + 1
        most = min(len(shares), _MOST_COMPONENTS, enough, max(1, len(weights) // 2))
    processes: list[Process] = []
    with progress("Fitting the emulator", most, show=progressbar) as advance:
        while len(processes) < most:
            end = most if count is not None else min(most, len(processes) + _ROUND)
            tasks = [task(weights[:, j].copy()) for j in range(len(processes), end)]
            processes += map_tasks(fit, tasks, executor=executor, advance=advance)
            error = np.cumsum(shares[:end] * [process.error for process in processes])
            done = np.flatnonzero(
                discarded[:end] < _SMALL_BESIDE_ERROR * block.crowded_error * error
            )
            if count is None and len(done):
                most = int(done[0]) + 1
    return processes[:most]
