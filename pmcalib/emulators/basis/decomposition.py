"""Principal components of an ensemble's outputs, and what they leave out.

The outputs `(runs, outputs)` are centred, and divided by their group's sd. With the singular value
decomposition ``U S V'`` of that, the weights are ``sqrt(runs) U`` and the basis vectors are
``V S / sqrt(runs)``, in natural units again.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import linalg

from pmcalib.backend.runtime.records import saved_as
from pmcalib.emulators.scales import group_sd
from pmcalib.gp.leave_out import LeftOut

#: Discarded components that keep their shape in the error. Later ones count as white noise. It was
#: chosen by hand: each costs the likelihood a latent value at every site.
N_SHAPED = 8
# A component with a smaller share of the variance is rounding error.
_NEGLIGIBLE = 1e-20
# Up to this cost the decomposition is exact, and beyond it randomised. It was chosen by hand.
_EXACT_FLOPS = 1e9


class Chunked(Protocol):
    """A matrix `(runs, outputs)` that is read a few rows at a time."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def chunks(self) -> Iterator[np.ndarray]: ...


@saved_as(
    mean="mean",
    vectors="vectors",
    leftover="leftover",
    white="white",
    shares="shares",
    low="low",
    high="high",
)
@dataclass(frozen=True, eq=False)
class Basis:
    """A run is ``mean + vectors @ weights + leftover @ e + sqrt(white) * e``, in natural units.

    Attributes
    ----------
    mean, white, low, high : (outputs,)
        `low` and `high` are the extremes of the runs.
    vectors, leftover : (outputs, k)
        The kept and the leading discarded components, for weights of unit variance.
    shares : (k,)
        The share of the scaled variance in each of `vectors` and then of `leftover`.
    """

    mean: np.ndarray
    vectors: np.ndarray
    leftover: np.ndarray
    white: np.ndarray
    shares: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def truncation_variance(self) -> np.ndarray:
        """The variance of each output that the kept components miss."""
        return np.sum(self.leftover**2, axis=1) + self.white

    def predict(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs' means and variances, from those of the weights, `(points, k)`."""
        variance = variance @ self.vectors.T**2
        variance += self.truncation_variance
        return self._outputs(mean), variance

    def left_out(self, weights: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> LeftOut:
        """In outputs, the runs with these `weights` and the predictions of them."""
        true = self._outputs(weights)
        predicted = self._outputs(mean)
        return LeftOut(true, predicted, variance @ self.vectors.T**2, self.truncation_variance)

    def with_error(self, root: np.ndarray) -> "Basis":
        """With a further error, of covariance ``root' root``, among what it leaves out."""
        stacked = np.hstack([self.leftover, root.T])
        left, values, _ = linalg.svd(stacked, full_matrices=False)
        leftover, rest = np.split(left * values, [2 * N_SHAPED], axis=1)
        white = self.white + np.sum(rest**2, axis=1)
        shares = self.shares[: self.vectors.shape[1]]
        return replace(self, leftover=leftover, white=white, shares=shares)

    def _outputs(self, weights: np.ndarray) -> np.ndarray:
        outputs = weights @ self.vectors.T
        outputs += self.mean
        return outputs


def stack_weights(
    predictions: Sequence[tuple[np.ndarray, np.ndarray]], n_points: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each weight's mean and variance, as two arrays `(points, k)`. There may be no weights."""
    mean, variance = np.reshape(predictions, (len(predictions), 2, n_points)).transpose(1, 2, 0)
    return mean, variance


class Decomposition:
    """The leading components of the centred and scaled outputs.

    Parameters
    ----------
    outputs : Chunked
    groups : (outputs,) int
        Outputs in one group share a scale.
    rank : int
        How many components may be kept.

    Attributes
    ----------
    weights : (runs, k)
        With mean square 1.
    shares : (k,)
    """

    def __init__(
        self,
        outputs: Chunked,
        groups: np.ndarray,
        rank: int,
        rng: np.random.Generator,
        *,
        center: bool = True,
    ) -> None:
        self._outputs = outputs
        runs, count = outputs.shape
        self._mean, variance, self._low, self._high = _summarise(outputs)
        varies = self._high - self._low > 1e-13 * np.maximum(abs(self._low), abs(self._high))
        if not center:
            variance = variance + self._mean**2
            self._mean = np.zeros(count)
        else:
            variance = variance * varies
        self._variance = variance
        pooled = group_sd(variance, groups)
        self._scale = np.where(variance > 0, pooled, 0)
        self._inverse = np.divide(1, pooled, out=np.zeros(count), where=variance > 0)
        total = np.sum(variance * self._inverse**2)

        exact = runs * count * min(runs, count) <= _EXACT_FLOPS
        wanted = min(rank + N_SHAPED + 8, runs, count)
        if exact or 2 * wanted > min(runs, count):
            left, values, right = linalg.svd(np.vstack(list(self._scaled())), full_matrices=False)
        else:
            left, values, right = _randomised_svd(self._scaled, count, wanted, rng)
        shares = values**2 / runs / (total or 1)
        keep = min(int(np.sum(shares > _NEGLIGIBLE)), rank + N_SHAPED)
        # Signs that do not depend on the order of the runs or of the outputs.
        signs = np.where(np.sum(left[:, :keep] ** 3, axis=0) < 0, -1.0, 1.0)
        self.shares = shares[:keep]
        self.weights = left[:, :keep] * (signs * np.sqrt(runs))
        self._vectors = right[:keep].T * (signs * values[:keep] / np.sqrt(runs))
        self._vectors *= self._scale[:, None]

    @property
    def projection(self) -> np.ndarray:
        """`(outputs, k)`: from the centred outputs to the weights."""
        scaled = self._vectors * self._inverse[:, None]
        return scaled * self._inverse[:, None] / np.sum(scaled**2, axis=0)

    def basis(self, n_basis: int) -> Basis:
        """Keep `n_basis` components, and describe the rest as error."""
        runs, count = self._outputs.shape
        end = min(len(self.shares), n_basis + N_SHAPED)
        if end < count and (end < len(self.shares) or end >= runs - 1):
            # Some runs must be left over to show what a new one has outside the components.
            end = min(end, max(n_basis, runs // 2))
        vectors = self._vectors[:, :end]
        if end == count or (end == len(self.shares) < runs - 1 and self._complete):
            white = np.zeros(count)
        elif runs < 50 * end:
            white = self._held_out_error(min(end, max(runs - 2, 0)))
        else:
            white = np.maximum(self._variance - np.sum(vectors**2, axis=1), 0)
        kept, leftover = (np.ascontiguousarray(part) for part in np.split(vectors, [n_basis], 1))
        return Basis(self._mean, kept, leftover, white, self.shares[:end], self._low, self._high)

    @property
    def _complete(self) -> bool:
        """Whether the components hold all of the variance."""
        return bool(1 - self.shares.sum() < 1e-14 or not len(self.shares))

    def _held_out_error(self, rank: int) -> np.ndarray:
        """Each output's squared leave-one-out residual. The fitted one flatters few runs."""
        weights = self.weights[:, :rank]
        total = np.zeros(len(self._mean))
        start = 0
        leverage = np.minimum((1 + np.sum(weights**2, axis=1)) / len(weights), 0.9)
        for chunk in self._outputs.chunks():
            rows = slice(start, start + len(chunk))
            start = rows.stop
            residual = chunk - self._mean - weights[rows] @ self._vectors[:, :rank].T
            total += (1 - leverage[rows]) ** -2 @ residual**2
        return total / len(weights) * (self._scale > 0)

    def _scaled(self) -> Iterator[np.ndarray]:
        for chunk in self._outputs.chunks():
            centred = chunk - self._mean
            centred *= self._inverse
            yield centred


def _summarise(outputs: Chunked) -> tuple[np.ndarray, ...]:
    """Each output's mean, variance and extremes, in one pass."""
    runs, count = outputs.shape
    first = np.zeros(count)
    second = np.zeros(count)
    low = np.full(count, np.inf)
    high = np.full(count, -np.inf)
    origin = np.zeros(count)
    for position, chunk in enumerate(outputs.chunks()):
        if position == 0:
            origin = chunk.mean(axis=0)  # a near-centre keeps the digits of the squares
        shifted = chunk - origin
        first += shifted.sum(axis=0) / runs
        second += np.einsum("ij,ij->j", shifted, shifted) / runs
        low = np.minimum(low, chunk.min(axis=0))
        high = np.maximum(high, chunk.max(axis=0))
    return np.where(low == high, low, origin + first), np.maximum(second - first**2, 0), low, high


def _randomised_svd(
    chunks: Callable[[], Iterator[np.ndarray]], count: int, rank: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Halko's subspace iteration. scikit-learn's needs the centred matrix whole in memory."""
    right = rng.standard_normal((count, rank))
    for _ in range(2):
        right = np.linalg.qr(sum((chunk @ right).T @ chunk for chunk in chunks()).T)[0]  # type: ignore[union-attr]
    left = np.vstack([chunk @ right for chunk in chunks()])
    left = linalg.qr(left, mode="economic", overwrite_a=True, check_finite=False)[0]
    small = np.zeros((rank, count))
    start = 0
    for chunk in chunks():
        small += left[start : start + len(chunk)].T @ chunk
        start += len(chunk)
    rotation, values, right = linalg.svd(small, full_matrices=False)
    return left @ rotation, values, right
