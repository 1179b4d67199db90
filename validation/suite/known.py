"""Five problems on which the defaults of release 6899df9 fall short."""

import numpy as np

from .problem import Problem, columns, integrate

DOSES, TIMES = np.geomspace(0.001, 30, 25), np.linspace(0.2, 12, 60)


def binding(t):
    """A parameter that spans decades."""
    top, half, slope = columns(t)
    return top / (1 + (half / DOSES) ** slope)


def washout(t):
    """Outputs that span decades."""
    fast, slow, share, dose = columns(t)
    return dose * ((1 - share) * np.exp(-fast * TIMES) + share * np.exp(-slow * TIMES))


def pulse(t):
    """A peak that moves."""
    arrival, width, height = columns(t)
    return height * np.exp(-0.5 * ((TIMES - arrival) / width) ** 2)


def growth(t):
    """A wide prior and few runs."""
    rate, ceiling, start = columns(t)
    return ceiling / (1 + (ceiling / start - 1) * np.exp(-rate * TIMES))


def oscillator(t):
    """A phase that drifts."""
    drive, stiffness, start = t.T

    def slope(s):
        return np.array([s[1], drive * (1 - s[0] ** 2) * s[1] - stiffness * s[0]])

    return integrate(slope, np.array([start, 0 * start]), 0.1, 120, 2)[0]


PROBLEMS = {
    "binding": Problem(
        binding,
        dict(top=(0.5, 2), half=(0.003, 10), slope=(0.7, 2)),
        truth=(1.3, 0.03, 1.4),
        index=DOSES,
        n_runs=60,
        sd=0.01,
        log=("half",),
    ),
    "washout": Problem(
        washout,
        dict(fast=(1.5, 4), slow=(0.2, 1.2), share=(0.02, 0.3), dose=(5, 20)),
        truth=(2.4, 0.9, 0.08, 11),
        index=TIMES,
        n_runs=80,
        sd=0.03,
        relative=True,
    ),
    "pulse": Problem(
        pulse,
        dict(arrival=(2, 10), width=(0.25, 0.8), height=(1, 3)),
        truth=(6.3, 0.35, 2.1),
        index=TIMES,
        n_runs=60,
        sd=0.03,
    ),
    "growth": Problem(
        growth,
        dict(rate=(0.3, 3), ceiling=(50, 400), start=(0.1, 8)),
        truth=(1.7, 180, 0.5),
        index=TIMES,
        n_runs=40,
        sd=1.0,
    ),
    "oscillator": Problem(
        oscillator,
        dict(drive=(0.3, 3), stiffness=(0.6, 3), start=(0.5, 2.5)),
        truth=(1.6, 1.9, 1.2),
        index=TIMES,
        n_runs=80,
        sd=0.05,
    ),
}
