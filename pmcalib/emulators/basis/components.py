"""Split an ensemble's outputs into components, and fit a GP to as many as are worth it."""

from collections.abc import Callable

import numpy as np

from pmcalib.data.runs import Runs
from pmcalib.emulators.basis.decomposition import Basis, Decomposition
from pmcalib.emulators.options import scale_groups
from pmcalib.gp.process import Process
from pmcalib.runtime.options import require_count
from pmcalib.runtime.parallel import map_tasks, progress
from pmcalib.runtime.types import ExecutorLike

_MOST_COMPONENTS = 32
# Components are fitted in rounds of a fixed size, so the result does not depend on the executor.
_ROUND = 4
# More components stop paying when the discarded variance is below this share of the GPs' error,
_SMALL_BESIDE_ERROR = 0.01
# or below this share of the outputs' variance.
_SMALL = 1e-7


def decompose(
    runs: Runs,
    n_basis: float | None,
    scaling: str,
    rng: np.random.Generator,
    *,
    center: bool = True,
) -> tuple[Decomposition, int | None]:
    """Check `n_basis` and `scaling`. Return the components, and how many to keep if that is set."""
    outputs = runs.outputs
    groups = scale_groups(runs.index, scaling)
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
    count = require_count(n_basis, "n_basis")
    if count > min(outputs.shape):
        raise ValueError(
            f"`n_basis` is {count}, but {outputs.shape[0]} runs of {outputs.shape[1]} outputs have "
            f"at most {min(outputs.shape)} components. Ask for fewer, or leave it out."
        )
    components = Decomposition(outputs, groups, count, rng, center=center)
    return components, min(count, len(components.shares))


def fit_components(
    components: Decomposition,
    count: int | None,
    task: Callable[[np.ndarray], tuple[object, ...]],
    fit: Callable[..., Process],
    *,
    executor: ExecutorLike | None,
    progressbar: bool,
) -> tuple[Basis, np.ndarray, tuple[Process, ...]]:
    """Run `fit(*task(weights))` for each component. Return the basis, its weights and their GPs."""
    shares, weights = components.shares, components.weights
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
            done = np.flatnonzero(discarded[:end] < _SMALL_BESIDE_ERROR * error)
            if count is None and len(done):
                most = int(done[0]) + 1
    return components.basis(most), np.ascontiguousarray(weights[:, :most]), tuple(processes[:most])
