"""One wave: an emulator, the field data, and how implausible they make any theta."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pmcalib.data.tables.inputs import Inputs
from pmcalib.design.history.measures import Measure
from pmcalib.design.history.multivariate import Multivariate
from pmcalib.design.history.targets import Targets
from pmcalib.emulators.custom.answer import CustomCall
from pmcalib.emulators.custom.surrogate import CustomSurrogate
from pmcalib.emulators.source import Source, Surrogate
from pmcalib.likelihood.layout import Layout

# Predicted values that are held at once. Chosen by hand, to bound the memory.
_BATCH = 1_000_000


@dataclass(frozen=True, eq=False)
class Wave:
    """Its methods take `t`, `(points, parameters)`, in natural units and the first wave's order.

    Attributes
    ----------
    order : (parameters,) int
        The column of `t` for each of the source's own parameters.
    """

    source: Source
    targets: Targets
    measure: Measure
    order: np.ndarray

    def __getstate__(self) -> dict[str, object]:
        # What is cached may hold closures, which cannot be pickled.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def implausibility(self, t: np.ndarray) -> np.ndarray:
        """Infinite where the source fails, and 0 where it knows too little to rule anything out."""
        result = np.zeros(len(t))
        rows = np.flatnonzero(self.judges(t))
        step = max(1, _BATCH // max(self._to_cells.shape))
        for start in range(0, len(rows), step):
            at = rows[start : start + step]
            if self.measure.name == "multivariate":
                result[at] = self._multivariate(t[at][:, self.order])
            else:
                misfits = self.misfits(t[at])
                rank = self.measure.rank
                largest = np.partition(misfits, -rank, axis=1)[:, -rank]
                result[at] = np.where(np.isfinite(misfits).all(axis=1), largest, np.inf)
        return result

    def judges(self, t: np.ndarray) -> np.ndarray:
        """Whether each point lies where the source can be trusted."""
        t = t[:, self.order]
        trusted = self._trusted
        return np.all((t >= trusted.low) & (t <= trusted.high), axis=1)

    def misfits(self, t: np.ndarray) -> np.ndarray:
        """Each cell's misfit in sds, `(points, cells)`."""
        mean, variance = self.predict(t)
        total = variance + self.targets.covariance.diagonal()
        with np.errstate(invalid="ignore", over="ignore"):
            return np.where(np.isfinite(total), np.abs(self.targets.y - mean) / total**0.5, np.nan)

    def predict(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The source's means and variances, `(points, cells)`."""
        source = self.source
        points = self.targets.points
        t = t[:, self.order]
        if not isinstance(source, Surrogate):
            layout = self._layout
            mean = np.array([layout.mean(layout.moments({"theta": theta})) for theta in t])
            return mean, np.zeros_like(mean)
        x = np.tile(points.x, (len(t), 1))
        repeated = np.repeat(t, points.n_sites, axis=0)
        if isinstance(source, CustomSurrogate):  # which may fail at some points, as in a model
            call = CustomCall(source.program, points.controls, x, repeated)
            mean, variance, *_ = call.answer(source.domain.index, finite=False)
        else:
            mean, variance = source.predict(x, repeated)
        # Between outputs this variance is the most that any correlation of their errors allows.
        read = self._to_cells
        return mean.reshape(len(t), -1) @ read.T, variance.reshape(len(t), -1) @ abs(read).T

    @cached_property
    def _trusted(self) -> Inputs:
        """The bounds of a function, or a margin around an emulator's runs for what they missed."""
        covered = self.source.domain.covered
        runs = len(self.source.run_inputs())
        # As a share of each range, chosen by hand: fewer runs leave a wider gap at the edges.
        low, high = covered.widened(np.clip(8 / runs, 0.1, 0.3) if runs else 1e-9)
        return replace(covered, low=low, high=high)

    @cached_property
    def _to_cells(self) -> sparse.csr_array:
        """From the outputs at all the sites to the measured cells."""
        return self.targets.points.from_sites(self.source.domain.index)

    @cached_property
    def _layout(self) -> Layout:
        return self.source.exact_layout(self.targets.points)

    @cached_property
    def _multivariate(self) -> Multivariate:
        return Multivariate(self.source, self.targets)
