"""Read `transform=`, `warp=` and `align=`."""

from dataclasses import dataclass, replace

import numpy as np

from pmcalib.backend.runtime.messages import listing
from pmcalib.data.runs import Runs
from pmcalib.emulators.maps.alignment import find_positions
from pmcalib.emulators.maps.transform import NAMES, Transform, candidates

# These were chosen by hand.
#: Fewer runs than this cannot tell one map from another.
LEAST_RUNS = 12
# Alignment factorises the correlation of all the runs,
_MOST_ALIGNED = 1000
# and holds all their curves.
_MOST_ALIGNED_VALUES = 2e6


@dataclass(frozen=True)
class MapOptions:
    """A user's `transform`, `warp` and `align`."""

    transform: str | None
    warp: str | None
    align: str | None

    def __post_init__(self) -> None:
        known = {"transform": NAMES[1:], "warp": (), "align": ("affine",)}
        for name, value in vars(self).items():
            choices = ["auto", *known[name]]
            if value is not None and not (isinstance(value, str) and value in choices):
                raise ValueError(f"{name}={value!r} is unknown. Use {listing(choices)} or None.")

    @property
    def is_plain(self) -> bool:
        """Whether the emulator is to be the published one, with nothing adapted."""
        return not (self.transform or self.warp or self.align)

    def only_if_named(self) -> "MapOptions":
        """With "auto" turned off."""
        return MapOptions(*(None if value == "auto" else value for value in vars(self).values()))

    def without(self, kind: str, *names: str) -> "MapOptions":
        """For an emulator that lacks these maps: "auto" finds none, and naming one is an error."""
        for name in names:
            value = getattr(self, name)
            if value not in (None, "auto"):
                raise ValueError(
                    f"{kind} cannot take {name}={value!r}. Leave it out, or use `GPEmulator`."
                )
        return replace(self, **dict.fromkeys(names))


def transforms_to_try(option: str | None, low: np.ndarray, high: np.ndarray) -> list[Transform]:
    """The transforms to choose from. The first wins a tie."""
    plain = Transform.plain(len(low))
    if option is None:
        return [plain]
    if option == "auto":
        return [plain, *candidates(low, high)]
    code = NAMES.index(option)
    varies = low < high
    named = [t for t in candidates(low, high, anywhere=True) if (t.codes[varies] == code).all()]
    if varies.any() and not named:
        needs = {"log": "above 0", "sqrt": "at least 0", "logit": "from 0 to 1, or to 100"}
        raise ValueError(
            f"transform={option!r} needs outputs that are {needs[option]}, but the runs give "
            f"{low.min():.6g} to {high.max():.6g}. Use 'asinh' or 'auto'."
        )
    return named or [plain]


def positions_to_align(runs: Runs, option: str | None) -> np.ndarray | None:
    """Those of `find_positions`, if the runs may be aligned."""
    positions = find_positions(runs.index) if option else None
    small = LEAST_RUNS <= len(runs) <= _MOST_ALIGNED
    small = small and len(runs) * runs.outputs.shape[1] <= _MOST_ALIGNED_VALUES
    if option == "affine" and (positions is None or not small):
        raise ValueError(
            f"align='affine' needs {LEAST_RUNS} to {_MOST_ALIGNED} runs, of at most "
            f"{_MOST_ALIGNED_VALUES:.0f} values in all, whose curves lie on one numeric `index` of "
            "12 or more points. Give such runs, or leave `align` out."
        )
    return positions if small else None
