"""Stand in for a GP discrepancy at many places by its values at a few of them.

The other places are interpolated with weights that are fixed, so that a sampler's step never
evaluates the kernel at them. They are the kriging weights at reference lengthscales. Other
lengthscales would give nearly the same ones, since the knots are close beside either.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmcalib.backend.compiled.cholesky import Factor
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.discrepancies.grid_process import JITTER, GridProcess
from pmcalib.discrepancies.kernel import Kernel

# A prediction adds knots until they leave this share of what the likelihood's leave at the measured
# places. Chosen by hand: that was already small beside the noise.
_FURTHER_TOLERANCE = 0.05
# It may add as many as there were, within these limits. Chosen by hand: a draw costs their cube.
_FURTHER = 200, 600


@dataclass(frozen=True, eq=False)
class SiteKnots:
    """Knots among `places`, `(places, inputs)`.

    Attributes
    ----------
    reference : (inputs,)
        The lengthscales for which they were chosen.
    rows : (knots,) int
    basis : (places, knots)
        The interpolation's weights.
    """

    kernel: Kernel
    places: np.ndarray
    reference: np.ndarray
    rows: np.ndarray
    basis: np.ndarray

    @classmethod
    def choose(
        cls,
        kernel: Kernel,
        places: np.ndarray,
        lengthscales: np.ndarray,
        weights: np.ndarray,
        allowed: Callable[[int], float],
        most: int,
    ) -> "SiteKnots":
        """See `Knots.grow`."""
        knots = kernel.knots(places, lengthscales)
        knots.grow(weights, allowed, most)
        basis = knots.features.T @ knots.inverse_root()
        return cls(kernel, places, lengthscales, knots.rows, basis)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def inputs(self) -> np.ndarray:
        """`(knots, inputs)`."""
        return self.places[self.rows]

    @cached_property
    def inverse_gram(self) -> np.ndarray:
        """The inverse of ``basis' basis``, `(knots, knots)`."""
        return Factor(self.basis.T @ self.basis).inverse()

    def missed_share(self, lengthscales: np.ndarray, weights: np.ndarray) -> float:
        """The share of the variance that they miss, as a mean over the weighted places."""
        return self.kernel.missed_share(self.places, self.inputs, self.basis, lengthscales, weights)


@dataclass(frozen=True, eq=False)
class BetweenKnots:
    """For prediction: what the `knots` miss at their places, and the whole GP at `new` places.

    Further knots are drawn given the first, at each draw's own lengthscales, and interpolated with
    fixed weights. The little that they miss in turn is drawn as independent.
    """

    knots: SiteKnots
    new: np.ndarray

    @cached_property
    def _further(self) -> tuple[GridProcess, np.ndarray, np.ndarray, np.ndarray]:
        """The process at all the knots, and their `inverse_root`, `features` and the sd `left`.

        They are not chosen before the first draw, since a likelihood never needs them.
        """
        first = self.knots
        n_measured = len(first.places)
        places = np.vstack([first.places, self.new])
        most = len(first) + int(np.clip(len(first), *_FURTHER))
        job = f"Predicting a GP discrepancy at {len(places)} places"
        require_memory(24.0 * most * len(places), job, "Use fewer sites or outputs at a time.")
        knots = first.kernel.knots(places, first.reference, JITTER)
        knots.add(first.rows)
        # However few the new places are, together they count as much as the measured ones.
        weights = np.ones(len(places))
        weights[n_measured:] = max(1, n_measured / max(1, len(self.new)))
        allowed = _FURTHER_TOLERANCE * knots.left[:n_measured].sum()
        knots.grow(weights, lambda count: allowed, most)
        features = knots.features.copy()
        features[: len(first), :n_measured] = 0  # that is the layout's own term
        process = GridProcess.of_sites(first.kernel, places[knots.rows], len(first), is_exact=True)
        return process, knots.inverse_root(), features, np.sqrt(knots.left)

    def draw(
        self, sds: np.ndarray, lengthscales: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws `(draws * copies, places + new)`. The arguments are those of `GridProcess.draw`."""
        process, inverse_root, features, left = self._further
        k = len(features)
        whitened = process.draw(sds, lengthscales, known, rng).reshape(-1, k) @ inverse_root.T
        # The last knots show the size of a draw's fine detail, beside that of the reference.
        detail = np.sqrt(np.mean(whitened[:, -1 - k // 8 :] ** 2, axis=1))
        missed = np.outer(detail, left) * rng.standard_normal((len(detail), len(left)))
        return whitened @ features + missed
