"""A few numbers that tell whether a posterior came from a given model.

PyMC stores them in `constant_data`, so they survive saving. Saved posteriors must open in every
later release: to change what goes in, raise `_VERSION` and keep the old comparison for old files.
"""

import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from pmcalib.discrepancies.problem import Problem

NAME = "pmcalib_fingerprint"
_VERSION = 1
# What each number after the version stands for, and how far it may move.
_CHECKS = (
    ("parameters, trend or discrepancy, or `noise` or `reality`", 0.0),
    ("fixed values", 1e-9),
    ("field data", 1e-9),
    ("field sites", 1e-9),
    ("noise", 1e-9),
    # A refit on another machine moves an emulator a little.
    ("simulator or emulator", 0.02),
)


def fingerprint(
    problems: Sequence[Problem], kinds: Sequence[str], fixed: Mapping[str, np.ndarray]
) -> np.ndarray:
    """`kinds` names the model's structure: its source, trend, discrepancy and any `Noise`."""
    words = [*kinds, *(name for problem in problems for name in problem.domain.parameters.names)]
    where = [p.points.x[p.points.site[p.noise.cell]] for p in problems]
    # A header of dates once gave labels, which have no coordinates. The misfit covers the dates.
    grids = [(p.points.index, p.noise.cell) for p in problems if p.points.index]
    where += [np.delete(grid.coordinates, list(grid.clocks), axis=1)[cell] for grid, cell in grids]
    noise = [np.log(p.noise.variance) for p in problems]
    noise += [np.log(np.linalg.eigvalsh(block)) for p in problems for _, block in p.noise.blocks]
    misfit = [p.usable_residuals / p.spread() for p in problems]
    return np.array(
        [
            _VERSION,
            zlib.crc32("\n".join(words).encode()),
            _digest([fixed[name] for name in sorted(fixed)]),
            _digest([problem.y for problem in problems]),
            _digest(where),
            _digest(noise),
            sum(
                np.log(p.spread()) + _digest([m]) / np.sqrt(m.size)
                for p, m in zip(problems, misfit, strict=True)
            ),
        ]
    )


def _digest(arrays: Sequence[np.ndarray]) -> float:
    """A weighted sum. Unlike a hash, it moves little if rounding moves the values."""
    flat = np.concatenate([np.empty(0), *map(np.ravel, arrays)])
    return float(flat @ np.sin(np.arange(1, len(flat) + 1) ** 1.5))


def differences(saved: np.ndarray, expected: np.ndarray) -> list[str]:
    """What differs between a posterior's fingerprint and a model's."""
    if saved[0] > _VERSION:
        raise ValueError("`idata` comes from a newer pmcalib. Upgrade pmcalib to use it.")
    pairs = zip(_CHECKS, saved[1:], expected[1:], strict=True)
    return [
        what
        for (what, tolerance), a, b in pairs
        if not abs(a - b) <= tolerance * (1.0 if tolerance > 1e-3 else abs(b))
    ]
