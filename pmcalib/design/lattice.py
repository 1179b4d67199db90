"""A well-spaced Latin hypercube in linear time: a shifted rank-1 lattice.

Run `k` lies in slice ``k * z mod n`` of each input, for a multiplier `z` that shares no factor with
`n`. On the torus every run has the same neighbours, so the gaps from run 0 are all the gaps.
"""

import numpy as np

# The multipliers tried for each input, and how many of the most even are judged by their gap.
# Chosen by hand: each try costs a pass over the runs. A change changes the design of a seed.
_N_TRIED = 24
_N_KEPT = 8


def lattice_hypercube(count: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    """`(count, inputs)` on the unit cube. The multipliers are chosen one input after another."""
    runs = rng.permutation(count)
    half = np.arange(1, count // 2 + 1)
    squares = np.zeros(len(half))
    product = np.ones(len(half))
    weight = min(1, 2 / inputs)

    def effect(multiplier: int) -> tuple[np.ndarray, np.ndarray]:
        """An input's terms in each squared gap, and in the worst-case error of integration."""
        gap = half * multiplier % count / count
        gap = np.minimum(gap, 1 - gap)
        square = gap * gap
        return square, 1 + 2 * np.pi**2 * weight * (square - gap + 1 / 6)

    unit = np.empty((count, inputs))
    for i in range(inputs):
        tried = rng.integers(1, count, 20 * _N_TRIED)
        tried = tried[np.gcd(tried, count) == 1][: _N_TRIED if i else 1]
        # That error is large if the runs fall on a few planes in some few of the inputs.
        scores = np.array([(product @ f, (squares + s).min()) for s, f in map(effect, tried)])
        even = np.argsort(scores[:, 0])[:_N_KEPT]
        best = tried[even[scores[even, 1].argmax()]]
        square, factor = effect(best)
        squares += square
        product *= factor
        unit[:, i] = (runs * best + rng.integers(count)) % count + rng.random(count)
    return unit / count
