"""Standard test functions, of points `(runs, inputs)` on the unit cube."""

import numpy as np
from scipy.special import expit

GRID = np.linspace(0, 1, 50)


def borehole(unit, rng):
    """Water flow through a borehole (Harper and Gupta 1983)."""
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    rw, r, tu, hu, tl, hl, length, kw = (low + unit * (high - low)).T
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def piston(unit, rng):
    """The cycle time of a piston (Kenett and Zacks 1998)."""
    low = np.array([30, 0.005, 0.002, 1000, 90000, 290, 340])
    high = np.array([60, 0.020, 0.010, 5000, 110000, 296, 360])
    mass, area, v0, k, p0, ambient, t0 = (low + unit * (high - low)).T
    force, gas = p0 * area + 19.62 * mass - k * v0 / area, p0 * v0 * ambient / t0
    volume = area / (2 * k) * (np.sqrt(force**2 + 4 * k * gas) - force)
    return 2 * np.pi * np.sqrt(mass / (k + area**2 * gas / volume**2))


def moving_front(unit, rng):
    """A step whose height, place and width vary, so that a basis converges slowly."""
    height, place, width = unit.T[:, :, None]
    return (1 + height) * expit((GRID - 0.25 - 0.5 * place) / (0.02 + 0.03 * width))


def noisy(unit, rng):
    """Friedman's (1991) function, with its noise of sd 1."""
    a, b, c, d, e = unit.T
    return (
        10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e + rng.normal(size=len(a))
    )


#: Each function, with its number of inputs and its output index.
FUNCTIONS = {
    "borehole": (borehole, 8, None),
    "piston": (piston, 7, None),
    "moving front": (moving_front, 3, GRID),
    "noisy": (noisy, 5, None),
}
