"""The runs behind an emulator, beside the values of theta at which the posterior asks it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmcalib.analysis.diagnosis.context import DiagnosticContext
from pmcalib.analysis.diagnosis.convergence import varies
from pmcalib.model.member import Member

# Enough to tell a share of the posterior to within 0.04.
_N_DRAWS = 200
# Runs are taken to lie on a log scale if that leaves less than this share of their unevenness.
_EVENER = 0.7


@dataclass(frozen=True, eq=False)
class RunsAndDraws:
    """For one member.

    Attributes
    ----------
    x : (runs, encoded controls)
    t : (runs, parameters)
    theta : (draws, parameters)
        Each at one of the field's sites, picked at random. Like `t`, it is in natural units.
    """

    member: Member
    x: np.ndarray
    t: np.ndarray
    theta: np.ndarray

    @classmethod
    def read(cls, context: DiagnosticContext, member: Member) -> "RunsAndDraws":
        parameters = member.problem.domain.parameters
        count = len(parameters)
        encoded = member.problem.source.run_inputs()
        x, t = np.hsplit(encoded if len(encoded) else np.empty((0, count)), [-count])
        points = member.problem.points
        rng = np.random.default_rng(0)
        theta = [
            member.theta_map.at_sites(points, member.view(values))[
                rng.integers(points.n_sites)
            ].copy()
            for values in context.spread_draws(_N_DRAWS)
        ]
        return cls(member, x, parameters.low + parameters.width * t, np.array(theta))

    def to_cube(self, t: np.ndarray) -> np.ndarray:
        """Parameters on the cube that the runs span."""
        runs = self._to_scale(self.t)
        width = np.where(varies(self.t), np.ptp(runs, axis=0), np.inf)
        return (self._to_scale(t) - runs.min(axis=0)) / width

    def _to_scale(self, t: np.ndarray) -> np.ndarray:
        floor = np.where(self._logged, 1e-6 * self.t.min(axis=0), 1)
        return np.where(self._logged, np.log(np.maximum(t, floor)), t)

    @cached_property
    def _logged(self) -> np.ndarray:
        """The parameters whose runs are spread more evenly on a log scale, declared or not."""
        logged = varies(self.t) & (np.vstack([self.t, self.theta]).min(axis=0) > 0)
        for j in np.flatnonzero(logged):
            logged[j] = _unevenness(np.log(self.t[:, j])) < _EVENER * _unevenness(self.t[:, j])
        return logged


def _unevenness(column: np.ndarray) -> float:
    """The greatest distance of the levels from an even grid, as a share of their range."""
    levels = np.unique(column)
    even = np.linspace(levels[0], levels[-1], len(levels))
    return np.abs(levels - even).max() / np.ptp(levels)
