"""Smooth regression on products of soft steps, which forward selection picks as in MARS."""

from dataclasses import dataclass

import numpy as np

#: An input comes as `natural` and as `y`, both standardised. Its factors are
#: ``tanh(natural / GENTLE)``, which is nearly linear, and each ``tanh((y - knot) / width)``.
GENTLE = 8.0
KNOTS = np.array([0, -2.4, -1.6, -0.8, 0, 0.8, 1.6, 2.4])
WIDTHS = np.array([1.5, 0.7, 0.7, 0.7, 0.7, 0.7, 0.7, 0.7])
#: A table's rows for each input: `natural`, `y`, and then the factors.
ROWS = len(KNOTS) + 3
# The chi-squared that a term must gain. The best of a thousand useless ones gains about 11.
_WORTH = 13.0
_MOST_TERMS = 48


def expand(natural: np.ndarray, y: np.ndarray) -> np.ndarray:
    """One input's `ROWS` of a table, which has a column for each point."""
    steps = np.tanh((y - KNOTS[:, None]) / WIDTHS[:, None])
    return np.vstack([natural, y, np.tanh(natural / GENTLE), steps])


@dataclass(frozen=True, eq=False)
class Surface:
    """A sum of terms. Term 0 is 1, and term `k + 1` is term `parents[k]` times row `rows[k]`."""

    parents: np.ndarray
    rows: np.ndarray
    coefficients: np.ndarray

    def __call__(self, table: np.ndarray) -> np.ndarray:
        terms = np.ones((len(self.coefficients), table.shape[1]))
        for k, (parent, row) in enumerate(zip(self.parents, self.rows, strict=True)):
            terms[k + 1] = terms[parent] * table[row]
        return self.coefficients @ terms


def fit_surface(
    table: np.ndarray, y: np.ndarray, weights: np.ndarray, shares: np.ndarray, *, linear: bool
) -> Surface:
    """Weighted least squares on the terms that pay their way.

    `shares` are the draws' own weights, which say how many they are worth. With `linear` every
    `natural` enters as itself, and a `y` may. Otherwise the surface is bounded.
    """
    n = len(y)
    worth = 1 / (shares @ shares)
    first = np.arange(0, len(table) * linear, ROWS).tolist()
    most = 1 + len(first) + min(_MOST_TERMS, int(worth / 6)) * (len(table) > 0)
    root = np.sqrt(weights / weights.sum())
    terms = np.empty((most, n))
    basis = np.empty((most, n))
    upper = np.zeros((most, most))
    # For each term as a parent and each row: the product's square, and what the basis leaves of it.
    whole, left = np.zeros((2, most, len(table)))
    squares = table**2
    residual = root * y
    fitted = np.empty(most)
    parents: list[int] = []
    rows: list[int] = []
    term = root
    k = 0
    while True:
        terms[k] = fresh = term
        for _ in range(2):
            along = basis[:k] @ fresh
            fresh = fresh - along @ basis[:k]
            upper[:k, k] += along
        upper[k, k] = np.sqrt(fresh @ fresh) + 1e-12
        basis[k] = fresh / upper[k, k]
        fitted[k] = basis[k] @ residual
        residual = residual - fitted[k] * basis[k]
        left[:k] -= ((terms[:k] * basis[k]) @ table.T) ** 2
        whole[k] = squares @ term**2
        left[k] = whole[k] - np.sum(((basis[: k + 1] * term) @ table.T) ** 2, axis=0)
        k += 1
        if k == most:
            break
        if k <= len(first):
            parent = 0
            row = first[k - 1]
        else:
            gains = ((terms[:k] * residual) @ table.T) ** 2 / (left[:k] + 1e-7 * whole[:k] + 1e-300)
            gains[:, ::ROWS] = gains[int(linear) :, 1::ROWS] = 0
            gains[1:] *= 0.8  # the simpler of two near equals extrapolates better
            parent, row = divmod(int(gains.argmax()), len(table))
            if not gains[parent, row] * worth > _WORTH * (residual @ residual):
                break
        parents.append(parent)
        rows.append(row)
        term = terms[parent] * table[row]
    coefficients = np.linalg.solve(upper[:k, :k], fitted[:k])
    return Surface(np.array(parents, dtype=int), np.array(rows, dtype=int), coefficients)
