"""One wave of history matching (Vernon, Goldstein and Bower 2010)."""

from typing import Literal

import numpy as np

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.backend.runtime.messages import listing, type_of, warn
from pmcalib.backend.runtime.options import fit_generator, require_count
from pmcalib.backend.runtime.parallel import progress
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import RandomSeed, TableLike
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.simulator import Simulator
from pmcalib.data.tables.inputs import Inputs
from pmcalib.data.tables.names import find_names
from pmcalib.design.history.measures import Measure
from pmcalib.design.history.report import explain_empty, warn_of_overconfidence
from pmcalib.design.history.result import HistoryMatch, Matched
from pmcalib.design.history.search import Remainder, search
from pmcalib.design.history.targets import Targets
from pmcalib.design.history.wave import Wave
from pmcalib.design.history.waves import Waves
from pmcalib.emulators.basis.emulator import LocalGPEmulator
from pmcalib.emulators.direct.source import DirectSource
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.source import Source
from pmcalib.inference.particles import Truncated

# The first level has this many times `n_points`. Chosen by hand: it decides which pieces are
# found, and costs one evaluation a point where a later level costs several.
_FIRST_DRAWS = 5


@announcing("Matching the history")
def history_match(
    emulator: Emulator | Simulator | Ensemble,
    field: FieldData,
    *,
    cutoff: float = 3,
    discrepancy_sd: TableLike = 0,
    previous: HistoryMatch | None = None,
    measure: Literal["auto", "maximum", "second", "multivariate"] = "auto",
    n_points: int = 2000,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> HistoryMatch:
    """Rule out the parameters at which the simulator cannot match the field data.

    A misfit is the gap between a measured value and its prediction, in sds of the noise, the
    discrepancy and the emulator's error together. Replicates are averaged first.

    Parameters
    ----------
    emulator : a fitted emulator, Simulator or Ensemble
        An `Ensemble` gets a default `LocalGPEmulator`. A `Simulator` is called up to some 100,000
        times. In a later wave it may cover a smaller box, outside which it rules nothing out.
    field : FieldData
        With known noise. Each wave may use other measurements.
    cutoff : float
        In sds. The result's `cutoff` is on the scale of the `measure`.
    discrepancy_sd : number or array
        How far the simulator at its best may be from reality, shaped like `noise_sd`. Replicates
        share it, and otherwise it is independent between measurements.
    previous : the result of the wave before, optional
        A point must pass every wave.
    measure : {"auto", "maximum", "second", "multivariate"}
        The largest misfit, the second largest, or ``r' V^-1 r`` with all correlations, which is cut
        at the chi-squared quantile that is as rare as `cutoff` sds. Among many misfits some are
        large by chance. So "auto" takes the largest of up to 10 and the second largest of more,
        and above 75 it also raises the cut-off.
    n_points : int
        The points that search for the region. More find smaller pieces, and a more exact volume.
    random_seed : int or numpy.random.Generator, optional
        The default is a fixed seed.
    progressbar : bool

    Returns
    -------
    HistoryMatch
        With `implausibility(t)`, `cutoff`, `volume`, `sample(n)` and `plot()`. If nothing is left,
        a warning describes the nearest miss.

    Examples
    --------
    >>> line = Simulator(lambda x, theta: theta[0] * x[:, 0], bounds={"slope": (0, 2)})
    >>> match = history_match(line, FieldData(x=[1.0], y=[1.0], noise_sd=0.2), progressbar=False)
    >>> round(match.volume, 1), match.implausibility({"slope": [1.2, 1.8]})
    (0.6, array([1., 4.]))
    """
    if not isinstance(emulator, Emulator | Simulator | Ensemble):
        raise TypeError(
            f"`emulator` is {type_of(emulator)}. Give a fitted emulator, a `Simulator` or an "
            "`Ensemble` first, and then the field data."
        )
    if not isinstance(field, FieldData):
        raise TypeError(
            f"`field` is {type_of(field)}. Wrap the measurements in `FieldData(y=...)`."
        )
    earlier = _read_previous(previous)
    count = require_count(n_points, "n_points", 100)
    rng = fit_generator(random_seed)
    data = core(field)
    if isinstance(emulator, Ensemble):
        domain = core(emulator).domain
    else:
        given = DirectSource(core(emulator)) if isinstance(emulator, Simulator) else core(emulator)
        source: Source
        source, data = given.for_field(data)
        domain = source.domain
    box = domain.parameters if earlier is None else earlier.waves.box
    order = _order(domain.parameters, box)
    targets = Targets.locate(domain, data, discrepancy_sd)
    chosen = Measure.choose(measure, cutoff, len(targets))
    if isinstance(emulator, Ensemble):  # fitted only now, when all else has been checked
        source = core(
            LocalGPEmulator.fit(emulator, random_seed=random_seed, progressbar=progressbar)
        )
    source.domain.warn_of_sites(targets.points.x, "The field data have sites")
    source.inspect(targets.points)

    wave = Wave(source, targets, chosen, order)
    if earlier is None:
        waves = Waves(box, (wave,))
        start = Remainder(rng.random((_FIRST_DRAWS * count, len(waves.free))), 1.0)
    else:
        waves = Waves(box, (*earlier.waves.each, wave))
        start = earlier.remainders[-1]
        _require_overlap(wave, earlier)
        warn_of_overconfidence(waves, start)
    with one_blas_thread(), progress("Matching", None, show=progressbar) as advance:
        remainder = search(Truncated(waves.score), start, count, rng, advance)
    if not remainder.volume:
        warn(explain_empty(waves, remainder))
    elif not remainder.mixed:
        warn(
            "What is left is so thin and curved that the search could not move along it. `volume` "
            "is rough, and draws are all within the cut-off but uneven. Raise `n_points`, put "
            "parameters that act as a product in `log_scale`, or give a `discrepancy_sd`."
        )
    before = () if earlier is None else earlier.remainders
    return wrap(HistoryMatch, Matched(waves, (*before, remainder)))


def _read_previous(previous: object) -> Matched | None:
    if previous is None:
        return None
    if not isinstance(previous, HistoryMatch):
        raise TypeError(
            f"`previous` is {type_of(previous)}. Give the result of the last `history_match`, "
            "which holds all the waves before it."
        )
    if not previous.volume:
        raise ValueError(
            "`previous` left nothing, and a further wave can only rule out more. Print it to see "
            "why, and repeat that wave."
        )
    return core(previous)


def _order(parameters: Inputs, box: Inputs) -> np.ndarray:
    """Where each of a wave's parameters stands in the first wave's."""
    if not np.any(box.high > box.low):
        raise ValueError("`emulator` has equal bounds for every parameter. Let at least one vary.")
    order = np.arange(len(parameters))
    if parameters.named and box.named:
        order = find_names(parameters.names, box.names)
    if sorted(order) != list(range(len(box))):
        raise ValueError(
            f"`emulator` has the parameters {listing(parameters.names)}, but `previous` has "
            f"{listing(box.names)}. Give every wave the same ones."
        )
    return order


def _require_overlap(wave: Wave, earlier: Matched) -> None:
    t = earlier.waves.natural(earlier.remainders[-1].points)
    if not wave.judges(t).any():
        outside = "; ".join(wave.source.domain.covered.outside(t[:, wave.order]))
        raise ValueError(
            f"`emulator` covers next to none of what `previous` left, in which {outside}. Check "
            "the units, and make the wave's runs at `previous.sample(n)`."
        )
