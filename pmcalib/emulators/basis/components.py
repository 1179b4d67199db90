"""Split an ensemble's outputs into components, and fit a GP to as many as are worth it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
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
from pmcalib.emulators.scales import scale_groups
from pmcalib.gp.process import Process
from pmcalib.gp.subsets import crowding

# These were chosen by hand, and trade time against accuracy. `validation/unseen.py` checks them.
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
        components, kept = _decompose(outputs, groups, n_basis, rng, center)
        return [Block(np.arange(len(groups)), components, kept, crowded)]
    blocks = []
    for columns in split_by(runs.blocks):
        renumbered = np.unique(groups[columns], return_inverse=True)[1]
        part = replace(outputs, columns=columns)
        components, kept = _decompose(part, renumbered, n_basis, rng, center)
        blocks.append(Block(columns, components, kept, crowded))
        if aligned is not None:
            n_basis = None
        elif n_basis is not None and not isinstance(n_basis, float):
            n_basis -= kept or 0
    return blocks


def _decompose(
    outputs: Outputs,
    groups: np.ndarray,
    n_basis: float | None,
    rng: np.random.Generator,
    center: bool,
) -> tuple[Decomposition, int | None]:
    """The components of one block, and how many to keep if `n_basis` settles that."""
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

    def fit_block(block: Block) -> list[Process]:
        components = block.components
        return fit_in_rounds(
            block,
            lambda j: task(components.weights[:, j].copy()),
            fit,
            partial(_enough_beside_error, block),
            executor,
            progressbar,
        )

    fits = [fit_block(block) for block in blocks]
    counts = [len(processes) for processes in fits]
    return join_blocks(blocks, counts), join_weights(blocks, counts), tuple(chain(*fits))


def fit_in_rounds[Fit](
    block: Block,
    task: Callable[[int], tuple[object, ...]],
    fit: Callable[..., Fit],
    enough: Callable[[list[Fit], bool], int | None],
    executor: ExecutorLike | None,
    progressbar: bool,
) -> list[Fit]:
    """Run `fit(*task(j))` for each component `j` that is kept.

    Unless the block says how many those are, `enough(fits, is_last)` is asked after each round.
    """
    shares = block.components.shares
    most = block.n_basis
    if most is None:
        needed = int(np.sum(1 - np.cumsum(shares) > _SMALL)) + 1
        half_the_runs = max(1, len(block.components.weights) // 2)
        most = min(len(shares), _MOST_COMPONENTS, needed, half_the_runs)
    fits: list[Fit] = []
    with progress("Fitting the emulator", most, show=progressbar) as advance:
        while len(fits) < most:
            end = most if block.n_basis is not None else min(most, len(fits) + _ROUND)
            tasks = [task(j) for j in range(len(fits), end)]
            fits += map_tasks(fit, tasks, executor=executor, advance=advance)
            if block.n_basis is None:
                most = enough(fits, end == most) or most
    return fits[:most]


def _enough_beside_error(block: Block, processes: list[Process], is_last: bool) -> int | None:
    """The fewest of these components that discard little beside their GPs' error, if any do."""
    shares = block.components.shares[: len(processes)]
    error = np.cumsum(shares * [process.error for process in processes])
    small = 1 - np.cumsum(shares) < _SMALL_BESIDE_ERROR * block.crowded_error * error
    return int(small.argmax()) + 1 if small.any() else None


def join_weights(blocks: Sequence[Block], counts: Sequence[int]) -> np.ndarray:
    """The weights `(runs, components)` that go with `join_blocks`."""
    pairs = zip(blocks, counts, strict=True)
    return np.ascontiguousarray(np.hstack([b.components.weights[:, :count] for b, count in pairs]))


def join_blocks(blocks: Sequence[Block], counts: Sequence[int]) -> Basis:
    """One basis with this many vectors from each block."""
    bases = [block.components.basis(count) for block, count in zip(blocks, counts, strict=True)]
    if len(bases) == 1:
        return bases[0]
    order = np.argsort(np.concatenate([block.columns for block in blocks]))
    shares = [basis.shares * len(basis.mean) / len(order) for basis in bases]
    kept = [share[:count] for share, count in zip(shares, counts, strict=True)]
    rest = [share[count:] for share, count in zip(shares, counts, strict=True)]

    def joined(name: str) -> np.ndarray:
        parts = [getattr(basis, name) for basis in bases]
        return (np.concatenate(parts) if parts[0].ndim == 1 else linalg.block_diag(*parts))[order]

    names = ("mean", "vectors", "leftover", "white", "low", "high")
    return Basis(shares=np.concatenate([*kept, *rest]), **{name: joined(name) for name in names})
