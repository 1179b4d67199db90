"""The calibration as a linear Gaussian model about one draw, solved by the likelihood itself."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pmcalib.analysis.diagnosis.case import Case
from pmcalib.analysis.diagnosis.convergence import varies
from pmcalib.emulators.direct.differences import Differences
from pmcalib.emulators.imperfect.scatter import RUN_NOISE_FACTOR
from pmcalib.emulators.maps.outputs import MappedSurrogate
from pmcalib.likelihood.layout import Layout, Moments, Values
from pmcalib.model.calibration import Calibration, arrange

# Long enough for a solver's own noise, as a share of a coefficient's box.
_STEP = 1e-3
_TINY = 1e-20


class Covariance:
    """The covariance of the measurements at one draw.

    `factors` scales the variance of some of the likelihood's layouts, given by position, but for
    the noise of a run that is reality. Student-t errors count as Gaussian ones with their weights.
    """

    def __init__(
        self, calibration: Calibration, values: Values, factors: Mapping[int, float] | None = None
    ) -> None:
        self.likelihood = likelihood = calibration.likelihood
        moments = [layout.moments(values) for layout in likelihood.layouts]
        for k, factor in (factors or {}).items():
            if keys := _run_noise_keys(calibration):
                factor = max(factor, _TINY)
                undone = {**values, **dict.fromkeys(keys, 1 / factor)}
                moments[k] = likelihood.layouts[k].moments(undone)
            moments[k] = _scaled(likelihood.layouts[k], moments[k], factor)
        unweighted = calibration.unweighted(values, moments)
        self.vectors = calibration.weigh(unweighted, values)
        centre = self.vectors[0][: likelihood.mean_map.shape[1]]
        self.mean = (likelihood.offset + likelihood.mean_map @ centre)[likelihood.noise.cell]
        #: Without the weights, which follow the residuals and so must not shape a test of them.
        self.noise_sd = np.sqrt(likelihood.error_variances(unweighted[2]))

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The precision times `(measurements, columns)`."""
        return self.likelihood.precision_times(self.vectors, columns)


def _run_noise_keys(calibration: Calibration) -> list[str]:
    return [
        f"{member.name}::" * bool(member.name) + RUN_NOISE_FACTOR
        for member in calibration.members
        if isinstance(source := member.problem.source, MappedSurrogate)
        and source.maps.reality == "run"
    ]


def _scaled(layout: Layout, moments: Moments, factor: float) -> Moments:
    white = moments.white_scale
    if layout.white is not None:
        white = factor * (np.ones(layout.white.shape[1]) if white is None else white)
    return moments._replace(
        covariances=[factor * own for own in moments.covariances], white_scale=white
    )


class Slopes:
    """The derivatives of the measurements' mean by the `scaled` coefficients."""

    def __init__(self, case: Case) -> None:
        calibration = case.calibration
        self._case = case
        members = calibration.members
        likelihood = calibration.likelihood
        layouts: Sequence[Layout] = likelihood.layouts
        self._cell = likelihood.noise.cell
        if any(member.problem.source.jumps for member in members):
            smooth = [replace(member, region=None) for member in members]
            stack, named = arrange(smooth, None, [member.problem.points for member in members])
            layouts = [layout for _, layout in named]
            self._cell = stack.noise.cell
        # A vague prior must not set the steps, so they are taken in a box about the posterior.
        draws = case.coefficients
        room = case.limits[1] - case.limits[0]
        room[: len(case.parameters)] = case.parameters.width
        if not case.is_point:
            room = np.where(varies(draws), np.minimum(room, 100 * draws.std(axis=0)), room)
        self._box = (
            np.maximum(case.limits[0], draws.min(axis=0) - room),
            np.minimum(case.limits[1], draws.max(axis=0) + room),
        )
        # The offsets would only cost digits.
        self._layouts = [replace(own, offset=0.0) for own in layouts if own.mean_map is not None]

    def __call__(self, values: Values) -> np.ndarray:
        """`(measurements, coefficients)`, with zeros for those that are fixed."""
        case = self._case
        point = self._case.flatten(values)
        free = case.free
        low, high = self._box

        def means(rows: np.ndarray) -> np.ndarray:
            moved = np.tile(point, (len(rows), 1))
            moved[:, free] = rows
            return np.array([self._mean(case.with_coefficients(values, own)) for own in moved])

        slopes = np.zeros((len(self._cell), len(point)))
        if free.any():
            steps = Differences(means, low[free], high[free], np.full(free.sum(), _STEP))
            slopes[:, free] = steps.jacobian(point[free], self._mean(values))
        return slopes * np.where(case.logged, point, 1)

    def _mean(self, values: Values) -> np.ndarray:
        total = np.zeros(self._cell.max() + 1)
        for layout in self._layouts:
            total += layout.mean(layout.moments(values))
        return total[self._cell]


def posterior_root(information: np.ndarray) -> np.ndarray:
    """A root of the posterior covariance, where the prior's is the identity."""
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    return vectors / np.sqrt(1 + np.maximum(values, 0))
