"""How a source's output moves with theta and the trend, about their best fit.

At a least-squares fit, the residual is orthogonal to the slopes `J` by theta and to the trend's
features `H`. So an orthogonal discrepancy leaves out the *directions* ``[J, H] @ mixing``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmcalib.data.points import Points
from pmcalib.discrepancies.orthogonal.projection import project
from pmcalib.emulators.source import Source
from pmcalib.likelihood.layout import Layout
from pmcalib.likelihood.linear import Coefficients, Mean


@dataclass(frozen=True, eq=False)
class Tangent:
    """One source's share of the directions that orthogonal discrepancies leave out.

    Attributes
    ----------
    theta : (parameters,)
        The source's parameters, at the best fit.
    steps : (parameters,)
        Of the finite differences there.
    mixing : (parameters + trend terms, directions)
        From the slopes by theta and the trend's features to the directions.
    reader : (directions, measured cells)
        Summed over the sources, the least-squares coefficients of the directions.
    precision : (measured cells,)
        Each cell's weight in that fit.
    """

    source: Source
    theta: np.ndarray
    steps: np.ndarray | None
    mixing: np.ndarray
    reader: np.ndarray
    precision: np.ndarray

    def directions(self, points: Points, trend: Layout | None) -> np.ndarray:
        """The directions at any points, `(cells, directions)`, given the trend's layout there."""
        slopes = find_slopes(self.source, points, self.theta, self.steps)[0]
        columns = np.hstack([slopes, trend_features(trend, len(points))])
        return columns[:, : len(self.mixing)] @ self.mixing


def find_slopes(
    source: Source, points: Points, theta: np.ndarray, steps: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The slopes of the source's mean, `(cells, parameters)`, and the steps that gave them."""
    mean = Mean([source.exact_layout(points)], np.arange(len(points)))
    typical = source.typical_values()
    bounds = source.domain.parameters
    by_theta = Coefficients(theta, bounds.low, bounds.high, lambda at: typical | {"theta": at})
    if steps is None:
        steps = mean.best_steps(by_theta)
    return mean.jacobian(by_theta, steps), steps


def trend_features(trend: Layout | None, cells: int) -> np.ndarray:
    """What the trend's coefficients multiply, whether they are sampled or integrated out."""
    if trend is None:
        return np.empty((cells, 0))
    return (trend.terms[0].loading if trend.mean_map is None else trend.mean_map).toarray()


def orthogonalise(
    layouts: Sequence[Layout],
    members: Sequence[tuple[Tangent, np.ndarray, np.ndarray]],
    measured: int,
) -> Layout:
    """Stacked discrepancies as one that is orthogonal to the tangents, summed over the sources.

    Each of `members` is a tangent, its directions, and where its cells lie in the stack.
    """
    count = len(members[0][0].reader)
    cells = layouts[0].terms[0].loading.shape[0]
    directions = np.zeros((cells, count))
    reader = np.zeros((count, measured))
    precision = np.zeros(measured)
    for tangent, of_member, at in members:
        known = at[: len(tangent.precision)]
        directions[at] = of_member
        reader[:, known] = tangent.reader
        precision[known] = tangent.precision
    return project(layouts, directions, reader, precision)
