"""Twelve problems to develop on."""

import numpy as np
from scipy.special import erfc, erfcx

from .problem import Problem, columns, integrate

SAMPLE_HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24])
MINUTES = np.linspace(4, 60, 15)
COLUMN_HOURS = np.linspace(0.8, 40, 50)
DAYS = np.arange(3.0, 121, 3)
WAVENUMBERS = np.linspace(1200, 1750, 90)
MILLISECONDS = np.linspace(0.025, 2, 80)
STRAINS = np.linspace(0.0003, 0.012, 40)
FIN_METRES = np.linspace(0, 0.15, 10)
YEARS = np.arange(5.0, 151, 5)
CENSUS_YEARS = np.linspace(0.6, 18, 30)
# Each observable of a star, and its relative error.
OBSERVABLES = {
    "temperature_K": 0.015,
    "parallax_mas": 0.01,
    "diameter_mas": 0.03,
    "nu_max_uHz": 0.02,
    "delta_nu_uHz": 0.01,
    "flux_B_Jy": 0.02,
    "flux_V_Jy": 0.02,
    "flux_J_Jy": 0.02,
    "flux_K_Jy": 0.02,
}


def oral_dose(t):
    """Plasma level (mg/L) after 100 mg by mouth. Parameters and outputs span decades."""
    absorption, clearance, volume = columns(t)
    elimination = clearance / volume
    curve = np.exp(-elimination * SAMPLE_HOURS) - np.exp(-absorption * SAMPLE_HOURS)
    return 100 / volume * absorption / (absorption - elimination) * curve


def reactor(x, t):
    """Mole fractions in A -> B -> C at a set temperature. Three variables in [0, 1]."""
    first, second, first_energy, second_energy = columns(t)
    coldness = (1 / x - 1 / 340) / 8.314e-3
    k1, k2 = first * np.exp(-first_energy * coldness), second * np.exp(-second_energy * coldness)
    a, left = np.exp(-k1 * MINUTES), np.exp(-k2 * MINUTES)
    b = k1 / (k2 - k1) * (a - left)
    return np.hstack([a, b, 1 - a - b])


def breakthrough(t):
    """A decaying solute leaves a 1 m column (Ogata and Banks). A moving front in [0, 1]."""
    velocity, dispersivity, decay = columns(t)
    dispersion = dispersivity * velocity
    speed = np.sqrt(velocity**2 + 4 * decay * dispersion)
    spread = 2 * np.sqrt(dispersion * COLUMN_HOURS)
    ahead, behind = (1 - speed * COLUMN_HOURS) / spread, (1 + speed * COLUMN_HOURS) / spread
    plateau = np.exp((velocity - speed) / (2 * dispersion))
    return plateau / 2 * (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind))


def outbreak(t):
    """Reported cases a day per 100,000 in an SIR epidemic. A moving peak, and a wide prior."""
    reproduction, period, seeded, reported = t.T
    contact, recovery = reproduction / period, 1 / period

    def slope(logs):
        susceptible, infected = np.exp(logs)
        return np.array([-contact * infected, contact * susceptible - recovery])

    # In logs, early growth is linear, so long steps suffice.
    logs = integrate(slope, np.log([1 - seeded, seeded]), 3.0, len(DAYS))
    return 1e5 * (reported * contact)[:, None] * np.exp(logs.sum(axis=0))


def raman(t):
    """The D and G bands of a carbon film on a background. Two peaks that move separately."""
    d_centre, d_width, d_height, g_centre, g_width, g_height, background = columns(t)
    d_band = d_height / (1 + ((WAVENUMBERS - d_centre) / d_width) ** 2)
    return d_band + g_height / (1 + ((WAVENUMBERS - g_centre) / g_width) ** 2) + background


def ringdown(t):
    """Current (mA) in a series RLC circuit after a 5 V step. Changes of sign; a drifting phase."""
    ohms, millihenries, microfarads = columns(t)
    damping = ohms / (2 * millihenries)
    frequency = np.sqrt(1e3 / (millihenries * microfarads) - damping**2)
    envelope = 5e3 / (millihenries * frequency) * np.exp(-damping * MILLISECONDS)
    return envelope * np.sin(frequency * MILLISECONDS)


def tensile(t):
    """Stress (MPa) in a metal that yields and then hardens. A kink that moves."""
    modulus, strength, hardening, exponent = columns(t)
    elastic = 1e3 * modulus * STRAINS
    beyond = np.maximum(STRAINS - strength / (1e3 * modulus), 0)
    return np.minimum(elastic, strength + hardening * (beyond / 0.01) ** exponent)


def fin(t):
    """Temperatures (C) along a pin fin that is heated by 3 W. Plain and smooth."""
    conductivity, transfer, ambient = columns(t)
    diameter, length = 0.01, FIN_METRES[-1]
    m = np.sqrt(4 * transfer / (conductivity * diameter))
    base = 3 / (conductivity * np.pi * diameter**2 / 4 * m)
    return ambient + base * np.cosh(m * (length - FIN_METRES)) / np.sinh(m * length)


def warming(t):
    """Warming (K) and energy imbalance (W/m2) of a two-layer ocean under a step. Smooth."""
    forcing, feedback, exchange, mixed, deep = columns(t)
    half = ((feedback + exchange) / mixed + exchange / deep) / 2
    gap = np.sqrt(half**2 - feedback * exchange / (mixed * deep))
    fast, slow = half + gap, half - gap
    share = (feedback / mixed - slow) / (fast - slow)
    left = share * np.exp(-fast * YEARS) + (1 - share) * np.exp(-slow * YEARS)
    return np.hstack([forcing / feedback * (1 - left), forcing * left])


def red_giant(t):
    """A star's seismic scaling relations and reddened black-body fluxes. Labelled outputs."""
    mass, radius, temperature, parsecs, extinction = columns(t)
    microns, reddening = np.array([0.44, 0.55, 1.25, 2.2]), np.array([1.32, 1, 0.28, 0.11])
    planck = 3.97e19 / microns**3 / np.expm1(14388 / (microns * temperature))
    flux = (
        np.pi * (2.255e-8 * radius / parsecs) ** 2 * planck * 10 ** (-0.4 * extinction * reddening)
    )
    nu_max = 3090 * mass / radius**2 / np.sqrt(temperature / 5772)
    delta_nu = 135.1 * np.sqrt(mass / radius**3)
    return np.hstack([temperature, 1e3 / parsecs, 9.305 * radius / parsecs, nu_max, delta_nu, flux])


def leaf(x, t):
    """Net photosynthesis at a set light and temperature. Scalar output that changes sign."""
    (light, celsius), (capacity, efficiency, respiration, optimum) = x.T, t.T
    ceiling = capacity * np.exp(-(((celsius - optimum) / 18) ** 2))
    supply, curvature = efficiency * light, 0.7
    total = supply + ceiling
    gross = (total - np.sqrt(total**2 - 4 * curvature * supply * ceiling)) / (2 * curvature)
    return gross - respiration * 2 ** ((celsius - 25) / 10)


def predation(t):
    """Hares and lynx (thousands) by Lotka and Volterra. Two variables whose cycles drift."""
    birth, attack, death, conversion = t.T

    def slope(logs):
        hares, lynx = np.exp(logs)
        return np.array([birth - attack * lynx, conversion * hares - death])

    start = np.log([[30.0], [9.0]]) + 0 * birth
    return np.hstack(np.exp(integrate(slope, start, 0.6, len(CENSUS_YEARS))))


PROBLEMS = {
    "oral_dose": Problem(
        oral_dose,
        dict(absorption=(0.6, 6), clearance=(0.5, 10), volume=(20, 100)),
        truth=(1.4, 6.1, 33),
        index=SAMPLE_HOURS,
        n_runs=45,
        sd=0.05,
        relative=True,
        log=("absorption", "clearance", "volume"),
    ),
    "reactor": Problem(
        reactor,
        dict(
            first=(0.01, 0.5), second=(0.002, 0.2), first_energy=(40, 80), second_energy=(50, 100)
        ),
        truth=(0.11, 0.017, 55, 82),
        index=MINUTES,
        n_runs=100,
        sd=0.015,
        log=("first", "second"),
        controls=dict(kelvin=(320, 360)),
        sites=np.array([[325.0], [340], [355]]),
        variables=("A", "B", "C"),
    ),
    "breakthrough": Problem(
        breakthrough,
        dict(velocity=(0.04, 0.15), dispersivity=(0.002, 0.1), decay=(0, 0.03)),
        truth=(0.071, 0.009, 0.008),
        index=COLUMN_HOURS,
        n_runs=60,
        sd=0.015,
        log=("dispersivity",),
    ),
    "outbreak": Problem(
        outbreak,
        dict(reproduction=(1.5, 3.2), period=(4, 9), seeded=(1e-5, 1e-3), reported=(0.1, 0.6)),
        truth=(2.3, 6.8, 8e-5, 0.32),
        index=DAYS,
        n_runs=80,
        sd=25.0,
        log=("seeded",),
    ),
    "raman": Problem(
        raman,
        dict(
            d_centre=(1320, 1380),
            d_width=(25, 60),
            d_height=(0.3, 1.2),
            g_centre=(1560, 1615),
            g_width=(15, 40),
            g_height=(0.6, 1.4),
            background=(0, 0.2),
        ),
        truth=(1341, 44, 0.85, 1597, 23, 1.05, 0.07),
        index=WAVENUMBERS,
        n_runs=140,
        sd=0.025,
    ),
    "ringdown": Problem(
        ringdown,
        dict(ohms=(10, 50), millihenries=(7, 14), microfarads=(0.6, 1.5)),
        truth=(21, 11.2, 0.79),
        index=MILLISECONDS,
        n_runs=60,
        sd=1.0,
    ),
    "tensile": Problem(
        tensile,
        dict(modulus=(55, 85), strength=(150, 450), hardening=(20, 120), exponent=(0.4, 0.9)),
        truth=(71, 275, 62, 0.6),
        index=STRAINS,
        n_runs=60,
        sd=3.0,
    ),
    "fin": Problem(
        fin,
        dict(conductivity=(100, 250), transfer=(10, 35), ambient=(17, 27)),
        truth=(165, 19, 21.5),
        index=FIN_METRES,
        n_runs=36,
        sd=0.3,
    ),
    "warming": Problem(
        warming,
        dict(
            forcing=(5.5, 9),
            feedback=(0.7, 1.8),
            exchange=(0.4, 1.1),
            mixed=(5, 11),
            deep=(50, 200),
        ),
        truth=(7.1, 1.1, 0.72, 7.6, 105),
        index=YEARS,
        n_runs=65,
        sd=np.repeat([0.08, 0.15], len(YEARS)),
        variables=("warming", "imbalance"),
    ),
    "red_giant": Problem(
        red_giant,
        dict(
            mass=(0.8, 2.5),
            radius=(4, 20),
            temperature=(4200, 5200),
            parsecs=(100, 1500),
            extinction=(0, 1),
        ),
        truth=(1.3, 10.8, 4750, 520, 0.3),
        index=list(OBSERVABLES),
        n_runs=90,
        sd=np.array(list(OBSERVABLES.values())),
        relative=True,
        log=("parsecs",),
    ),
    "leaf": Problem(
        leaf,
        dict(capacity=(8, 40), efficiency=(0.025, 0.08), respiration=(0.3, 3), optimum=(18, 32)),
        truth=(21, 0.055, 1.2, 26.5),
        index=None,
        n_runs=100,
        sd=0.4,
        controls=dict(light=(0, 1600), celsius=(12, 36)),
        sites=np.array([(q, c) for c in (15.0, 24, 33) for q in (20, 100, 250, 500, 900, 1500)]),
    ),
    "predation": Problem(
        predation,
        dict(birth=(0.45, 0.7), attack=(0.022, 0.036), death=(0.65, 1), conversion=(0.02, 0.032)),
        truth=(0.55, 0.028, 0.8, 0.024),
        index=CENSUS_YEARS,
        n_runs=90,
        sd=0.05,
        relative=True,
        variables=("hares", "lynx"),
    ),
}
