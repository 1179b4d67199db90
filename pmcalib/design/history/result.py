"""The public result of `history_match`."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import Facade
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.options import require_count, require_flag
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import RandomSeed, TableLike
from pmcalib.data.tables.forms import plain
from pmcalib.design.history.report import explain_empty, summarise
from pmcalib.design.history.search import Remainder
from pmcalib.design.history.waves import Waves
from pmcalib.gp.subsets import spread_out
from pmcalib.inference.particles import Truncated

if TYPE_CHECKING:
    from pmcalib.plots.axes import AxesLike, Drawn

# Spread draws are chosen from this many times as many. Chosen by hand: with more, they crowd the
# edges.
_POOL = 4


class Matched(NamedTuple):
    """The waves, and what is left after each."""

    waves: Waves
    remainders: tuple[Remainder, ...]


class HistoryMatch(Facade[Matched]):
    """The parameters that no wave has ruled out. Print it for a summary."""

    def __repr__(self) -> str:
        return summarise(*self._core).as_text()

    def _repr_html_(self) -> str:
        return summarise(*self._core).as_html()

    @property
    def cutoff(self) -> float:
        """The greatest implausibility that is kept, on the scale of the last wave's measure."""
        return self._core.waves.cutoff

    @property
    def volume(self) -> float:
        """An estimate of the share of the first wave's box that is left. It is 0 if nothing is.

        Parameters in `log_scale` are measured in their logarithm.
        """
        return self._core.remainders[-1].volume

    @announcing("Computing the implausibility")
    def implausibility(self, t: TableLike) -> np.ndarray:
        """The greatest implausibility over the waves. A point is ruled out if it exceeds `cutoff`.

        A wave with another cut-off is scaled to this one. The value is inf where the simulator
        fails, and well outside the box.

        Parameters
        ----------
        t : (points, parameters)
            In natural units. Columns of control inputs, as from `sample`, are ignored.

        Returns
        -------
        (points,)
        """
        waves = self._core.waves
        t = plain(t)
        controls = [name for wave in waves.each for name in wave.targets.points.controls.names]
        if isinstance(t, Mapping):
            t = {name: column for name, column in t.items() if name not in controls}
        elif isinstance(t, pd.DataFrame | pd.Series):
            t = t.drop(controls, axis=t.ndim - 1, errors="ignore")
        box = waves.box
        values = box.read(t, "t")
        low, high = box.widened(1e-9)
        known = np.all((values >= low) & (values <= high), axis=1) | waves.each[0].judges(values)
        if not known.all():
            warn(
                f"`t` lies outside the box, and is ruled out there: "
                f"{'; '.join(box.outside(values[~known])) or 'by rounding'}. Check its units."
            )
        result = np.full(len(values), np.inf)
        with one_blas_thread():
            result[known] = waves.implausibility(values[known])
        return result

    @announcing("Drawing plausible parameters")
    def sample(
        self, n: int, random_seed: RandomSeed = None, *, spread: bool = False, controls: bool = True
    ) -> pd.DataFrame:
        """Uniform draws from what is left, as a design for `run_design`.

        Parameters
        ----------
        n : int
        random_seed : int or numpy.random.Generator, optional
        spread : bool
            Choose the `n` that lie farthest apart among more draws. They are no longer quite
            uniform, but make a better design.
        controls : bool
            Whether to add the control inputs, if there are any. The field's sites take turns.

        Returns
        -------
        pandas.DataFrame
            One row per draw: the control inputs, then the parameters.
        """
        waves = self._core.waves
        remainder = self._core.remainders[-1]
        n = require_count(n, "n")
        count = _POOL * n if require_flag(spread, "spread") else n
        require_flag(controls, "controls")
        if not remainder.volume:
            raise ValueError(f"There is nothing to draw. {explain_empty(waves, remainder)}")
        require_memory(400.0 * count * (len(waves.box) + 3), f"Making {n} draws", "Lower `n`.")
        rng = np.random.default_rng(random_seed)
        with one_blas_thread():
            unit = remainder.draw(Truncated(waves.score), count, rng)
        if spread:
            # Distances are taken in the remainder's widths, however thin or tilted it is.
            unit = unit[spread_out(np.linalg.qr(unit - unit.mean(axis=0))[0], n, rng)]
        frame = waves.box.to_frame(waves.natural(unit))
        points = waves.each[-1].targets.points
        if not (controls and len(points.controls)):
            return frame
        sites = points.x[np.resize(rng.permutation(points.n_sites), n)]
        return pd.concat([points.controls.to_frame(sites), frame], axis=1)

    @announcing("Plotting")
    def plot(
        self,
        parameters: str | Iterable[str] | None = None,
        *,
        zoom: bool = True,
        ax: "AxesLike | None" = None,
    ) -> "Drawn":
        """Plot each pair of parameters.

        Below the diagonal is the least implausibility over the other parameters, with a line at
        the cut-off. On and above it is the share of their values that is left.

        Parameters
        ----------
        parameters : list of str, optional
            The default is the five whose ranges have shrunk most.
        zoom : bool
            Whether to show the surroundings of what is left, or else the whole box.
        ax : (parameters, parameters) matplotlib axes, optional

        Returns
        -------
        matplotlib axes
        """
        from pmcalib.design.history.plot import plot_match

        waves, remainders = self._core
        with one_blas_thread():
            return plot_match(waves, remainders[-1], parameters, require_flag(zoom, "zoom"), ax)
