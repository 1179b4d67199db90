"""Latin hypercubes that are built on orthogonal arrays of strength 2 (Tang 1993)."""

from itertools import count as count_from
from math import isqrt

import numpy as np
from scipy.stats import qmc

# SciPy builds one array at a time, in memory that is cubic in the number of levels. These limits
# on that are chosen by hand. Beyond them `_part_of_array` takes over.
_MOST_ARRAYS = 2500
_MOST_LEVELS = 200


def orthogonal_hypercube(count: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    """`(count, inputs)` on the unit cube: an array's levels, each split into slices."""
    primes = filter(_is_prime, range(isqrt(count), max(2, inputs - 1) - 1, -1))
    p = next((p for p in primes if count % p**2 == 0), 0)
    if 0 < p <= _MOST_LEVELS and count // p**2 <= _MOST_ARRAYS:
        arrays = [
            qmc.LatinHypercube(inputs, strength=2, scramble=False, rng=rng).random(p * p)
            for _ in range(count // p**2)
        ]
        levels = np.floor(np.vstack(arrays) * p)
    else:
        levels = _part_of_array(count, inputs, rng)
    slices = ranks(levels + rng.random((count, inputs)))
    return rng.permutation((slices + rng.random(slices.shape)) / count)


def ranks(values: np.ndarray) -> np.ndarray:
    """Each entry's place in its column, from 0."""
    places = np.empty(values.shape[::-1], dtype=int)
    for place, column in zip(places, values.T, strict=True):
        place[column.argsort()] = np.arange(len(column))
    return places.T


def _part_of_array(count: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    """The first rows of the least array that has enough, so that no pair of levels repeats.

    Each block of `p` rows holds every level of every input once.
    """
    p = next(filter(_is_prime, count_from(max(isqrt(count - 1) + 1, inputs))))
    block, within = np.divmod(np.arange(count), p)
    block = rng.permutation(p)[block]
    within = rng.permutation(p)[within]
    # The levels that get one run more are evenly spread, which keeps the grid's lines in place.
    sizes = np.diff(np.arange(p + 1) * count // p)
    levels = np.empty((count, inputs), dtype=int)
    for i, slope in enumerate(rng.permutation(p)[:inputs]):
        column = (within + slope * block) % p
        names = np.empty(p, dtype=int)
        by_size = np.argsort(np.bincount(column, minlength=p) + rng.random(p))
        names[by_size] = np.argsort(sizes, kind="stable")
        levels[:, i] = names[column]
    return levels


def _is_prime(n: int) -> bool:
    return n > 1 and all(n % q for q in range(2, isqrt(n) + 1))
