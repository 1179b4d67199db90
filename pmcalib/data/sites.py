"""Recognise a site again after its control inputs have been through a text file."""

import numpy as np
from scipy.spatial import KDTree

from pmcalib.backend.runtime.messages import counted
from pmcalib.data.tables.inputs import Inputs

# Rounding to six significant digits moves a value by at most this share of itself.
_ROUNDING = 6e-6
# A match must also be this much nearer than the next site, whatever the inputs' offset.
# Chosen by hand: less would refuse rounded copies of close sites, and more could mix them up.
_CLEAR = 1e-3


class SiteInputs(Inputs):
    """Control inputs of an emulator that has runs at every site, and so never extrapolates."""

    def outside(self, values: np.ndarray, margin: float = 0.0) -> list[str]:
        return []


def match_sites(
    controls: Inputs, sites: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest of `sites` to each row of `x`, and whether it is the same site."""
    unit = controls.encode(sites)
    tree = KDTree(unit)
    nearest = tree.query(controls.encode(x), p=np.inf)[1]
    spacing = np.minimum(tree.query(unit, k=2, p=np.inf)[0][:, 1], 1)[nearest, None]
    size = np.abs(sites).max(axis=0)
    width = controls.width
    slack = np.minimum(_ROUNDING * size, _CLEAR * spacing * width)
    # Rounding in double precision is always forgiven.
    slack = np.maximum(slack, np.maximum(1e-9 * width, 1e-14 * size))
    return nearest, np.all(np.abs(x - sites[nearest]) <= slack, axis=1)


def locate_sites(controls: Inputs, sites: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Which of `sites` each row of `x` is. One that is none of them is an error."""
    nearest, same = match_sites(controls, sites, x)
    if not same.all():
        missing = x[~same][np.sort(np.unique(x[~same], axis=0, return_index=True)[1])]
        raise ValueError(
            f"`x` has {counted(len(missing), 'site')} with no runs: "
            f"{describe_sites(controls, missing)}. The nearest site with runs is "
            f"{describe_site(controls, sites[nearest[~same][0]])}. An on-site emulator needs runs "
            "at every site: make them with `on_site_design`, and include them in the runs or pass "
            "them to `emulator.add_sites`."
        )
    return nearest


def describe_site(controls: Inputs, site: np.ndarray) -> str:
    """A site, for a message."""
    values = [controls.spell(i, value, 12) for i, value in enumerate(site)]
    pairs = zip(controls.names, values, strict=True)
    return f"({', '.join(f'{name}={value}' for name, value in pairs)})"


def describe_sites(controls: Inputs, sites: np.ndarray, most: int = 5) -> str:
    """Several sites, cut short if there are many."""
    shown = ", ".join(describe_site(controls, site) for site in sites[:most])
    return f"{shown} and {len(sites) - most} more" if len(sites) > most else shown
