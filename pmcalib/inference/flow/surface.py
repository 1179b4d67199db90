"""Smooth regression on products of soft steps, which forward selection picks as in MARS.

    surface(inputs) = sum over k of coefficient[k] * term[k]

Term 0 is 1, and each later term is an earlier one times one *feature* of one input. The features of
all the inputs make a *table* `(inputs * ROWS, points)`.
"""

from dataclasses import dataclass

import numpy as np

#: An input comes as `natural` and as `y`, both standardised (see `map.Axis`). Its bounded features
#: are ``tanh(natural / GENTLE)``, which is nearly linear, and each ``tanh((y - knot) / width)``.
GENTLE = 8.0
#: One wide step, and then narrow ones that cover a standard normal.
KNOTS = np.array([0, -2.4, -1.6, -0.8, 0, 0.8, 1.6, 2.4])
WIDTHS = np.array([1.5, 0.7, 0.7, 0.7, 0.7, 0.7, 0.7, 0.7])
#: A table's rows for each input: `natural`, `y`, and then the bounded features.
ROWS = len(KNOTS) + 3
# The chi-squared that a term must gain. The best of a thousand useless ones gains about 11.
_LEAST_GAIN = 13.0
# More terms follow finer bends, and slow each step of the sampler.
_MOST_TERMS = 48
# Each term needs this many effective draws.
_DRAWS_A_TERM = 6
# A product's gain counts for this much, since the simpler of two near equals extrapolates better.
_PRODUCT_DISCOUNT = 0.8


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
    table: np.ndarray, y: np.ndarray, weights: np.ndarray, n_effective: float, *, linear: bool
) -> Surface:
    """Weighted least squares for `y` `(points,)`, adding the best term for as long as one pays.

    The terms are kept in a QR factorisation. With residual `r`, a candidate `c` would lower the sum
    of squares by ``(c . r)^2 / |c's part outside the present terms|^2``.

    Parameters
    ----------
    n_effective : float
        How many independent draws the points are worth.
    linear : bool
        Whether every `natural` enters as itself, and a `y` may. If not, the surface is bounded.
    """
    forced_rows = list(range(0, len(table), ROWS)) if linear else []
    most = 1 + len(forced_rows)
    if len(table):
        most += min(_MOST_TERMS, int(n_effective / _DRAWS_A_TERM))
    root = np.sqrt(weights / weights.sum())
    terms = np.empty((most, len(y)))
    basis = np.empty((most, len(y)))
    upper = np.zeros((most, most))
    # For each term as a parent and each row: the product's square, and what the basis leaves of it.
    whole = np.zeros((most, len(table)))
    left = np.zeros((most, len(table)))
    squares = table**2
    residual = root * y
    fitted = np.empty(most)
    parents: list[int] = []
    rows: list[int] = []
    term = root
    k = 0
    while True:
        terms[k] = term
        outside = term
        for _ in range(2):  # Gram-Schmidt, twice against rounding
            along = basis[:k] @ outside
            outside = outside - along @ basis[:k]
            upper[:k, k] += along
        upper[k, k] = np.sqrt(outside @ outside) + 1e-12
        basis[k] = outside / upper[k, k]
        fitted[k] = basis[k] @ residual
        residual = residual - fitted[k] * basis[k]
        left[:k] -= ((terms[:k] * basis[k]) @ table.T) ** 2
        whole[k] = squares @ term**2
        left[k] = whole[k] - np.sum(((basis[: k + 1] * term) @ table.T) ** 2, axis=0)
        k += 1
        if k == most:
            break
        if k <= len(forced_rows):
            parent = 0
            row = forced_rows[k - 1]
        else:
            gains = ((terms[:k] * residual) @ table.T) ** 2 / (left[:k] + 1e-7 * whole[:k] + 1e-300)
            # The unbounded rows, `natural` and `y`, enter no product.
            gains[:, ::ROWS] = 0
            gains[1 if linear else 0 :, 1::ROWS] = 0
            gains[1:] *= _PRODUCT_DISCOUNT
            parent, row = divmod(int(gains.argmax()), len(table))
            if not gains[parent, row] * n_effective > _LEAST_GAIN * (residual @ residual):
                break
        parents.append(parent)
        rows.append(row)
        term = terms[parent] * table[row]
    coefficients = np.linalg.solve(upper[:k, :k], fitted[:k])
    return Surface(np.array(parents, dtype=int), np.array(rows, dtype=int), coefficients)
