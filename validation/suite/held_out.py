"""Twelve problems to report on. Whoever tunes the emulator should not read this file."""

import numpy as np
from scipy.special import erfc, exp1

from .problem import Problem, columns, integrate

SAMPLE_HOURS = np.array([0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 20, 24])
PUMPING_DAYS = np.geomspace(0.02, 5, 16)
CELSIUS = np.linspace(220, 480, 66)
FLOOD_HOURS = np.arange(1.0, 49)
RETENTION_MINUTES = np.linspace(3, 9, 100)
NIGHTS = np.linspace(0, 30, 50)
NANOMETRES = np.linspace(420, 900, 70)
BATCH_HOURS = np.linspace(1.2, 24, 20)
SPAN_METRES = np.linspace(1, 19, 10)
DEPTHS = np.linspace(0, 2400, 25)
# Each reading of a motor test, and its relative error.
READINGS = {
    "idle_speed_rpm": 0.01,
    "idle_current_A": 0.03,
    "stall_current_A": 0.02,
    "stall_torque_Nm": 0.03,
    "loaded_speed_rpm": 0.01,
    "loaded_current_A": 0.02,
    "loaded_efficiency": 0.02,
    "rise_time_ms": 0.04,
    "winding_rise_K": 0.04,
}


def injection(t):
    """Plasma level (mg/L) after a bolus, in two compartments. Inputs and outputs span decades."""
    clearance, central, exchange, peripheral = columns(t)
    out, there, back = clearance / central, exchange / central, exchange / peripheral
    half = (out + there + back) / 2
    gap = np.sqrt(half**2 - out * back)
    fast, slow = half + gap, half - gap
    share = (fast - back) / (fast - slow)
    curve = share * np.exp(-fast * SAMPLE_HOURS) + (1 - share) * np.exp(-slow * SAMPLE_HOURS)
    return 500 / central * curve


def pumping_test(x, t):
    """Drawdown (m) at a set distance from a well (Theis). Inputs and outputs span decades."""
    transmissivity, storativity = columns(t)
    u = x**2 * storativity / (4 * transmissivity * PUMPING_DAYS)
    return 800 / (4 * np.pi * transmissivity) * exp1(u)


def pyrolysis(t):
    """The mass left of a polymer that is heated at 10 K/min. A moving front in [0, 1]."""
    rate, energy, char = columns(t)
    kelvin, theta = CELSIUS + 273.15, energy / 8.314e-3
    # The temperature integral of Coats and Redfern. `rate` is that at 620 K.
    integral = kelvin**2 / theta * (1 - 2 * kelvin / theta) * np.exp(theta * (1 / 620 - 1 / kelvin))
    return char + (1 - char) * np.exp(-rate / 10 * integral)


def flood_wave(t):
    """Discharge (m3/s) 40 km below a sudden release (Hayami). A moving peak, and a wide prior."""
    celerity, diffusivity, volume, baseflow = columns(t)
    seconds, reach = 3600 * FLOOD_HOURS, 4e4
    spread = 4 * diffusivity * seconds
    wave = np.exp(-((reach - celerity * seconds) ** 2) / spread) / np.sqrt(np.pi * spread)
    return baseflow + 1e6 * volume * reach / seconds * wave


def chromatogram(t):
    """Two solutes leave a column, with tails. Two peaks that move separately."""
    first, second, first_area, second_area, plates, tail = columns(t)

    def peak(centre):
        width, late = centre / np.sqrt(plates), RETENTION_MINUTES - centre
        decay = np.exp((width / tail) ** 2 / 2 - late / tail) / (2 * tail)
        return decay * erfc((width / tail - late / width) / np.sqrt(2))

    return first_area * peak(first) + second_area * peak(second)


def radial_velocity(t):
    """A star's wobble (m/s), to first order in eccentricity. Changes of sign; a drifting phase."""
    period, amplitude, transit, eccentricity, offset = columns(t)
    phase = 2 * np.pi * (NIGHTS - transit) / period
    return offset - amplitude * (np.sin(phase) + eccentricity * np.sin(2 * phase + 1))


def thin_film(t):
    """Reflectance of a clear film on silicon. Fringes in [0, 1] that drift."""
    thickness, index, dispersion = columns(t)
    n = index + dispersion * (1e3 / NANOMETRES) ** 2
    silicon = 3.35 + 0.22 * (1e3 / NANOMETRES) ** 2
    top, bottom = (1 - n) / (1 + n), (n - silicon) / (n + silicon)
    cross = 2 * top * bottom * np.cos(4 * np.pi * n * thickness / NANOMETRES)
    return (top**2 + bottom**2 + cross) / (1 + (top * bottom) ** 2 + cross)


def fermenter(t):
    """Cells, sugar and product (g/L) in a batch with Contois growth. Three variables; fronts."""
    rate, cell_yield, inoculum, product_yield = t.T
    start = 20.0

    def cells(sugar):
        return inoculum + cell_yield * (start - sugar)

    def slope(log_sugar):
        sugar = np.exp(log_sugar)
        alive = cells(sugar)
        return -rate / cell_yield * alive / (1.2 * alive + sugar)

    logs = integrate(slope, np.full((1, len(t)), np.log(start)), 0.6, 2 * len(BATCH_HOURS), 2)
    sugar = np.exp(logs[0])
    return np.hstack([cells(sugar.T).T, sugar, product_yield[:, None] * (start - sugar)])


def girder(t):
    """Deflection (mm) of a 20 m span on elastic bearings, under 300 kN at its middle. Smooth."""
    rigidity, left, right = columns(t)
    near, share = np.minimum(SPAN_METRES, 20 - SPAN_METRES), SPAN_METRES / 20
    bending = 300 * near * (3 * 20**2 - 4 * near**2) / (48e3 * rigidity)
    return bending + 150 * ((1 - share) / left + share / right)


def geotherm(t):
    """Temperatures (C) down a borehole, through two layers with radiogenic heat. A moving kink."""
    surface, flux, cover, contact = columns(t)

    def conducted(depth):
        return 1e-3 * flux * depth - 2e-6 * depth**2 / 2

    upper = conducted(np.minimum(DEPTHS, contact))
    return surface + upper / cover + (conducted(DEPTHS) - upper) / 3.2


def motor(t):
    """Bench tests of a 24 V DC motor, idle, stalled and under 0.1 N m. Labelled outputs."""
    ohms, constant, friction, inertia, thermal = columns(t)
    damping = constant**2 / ohms + friction
    stall = 24 * constant / ohms
    idle, loaded = stall / damping, (stall - 0.1) / damping
    current, rpm = (0.1 + friction * loaded) / constant, 30 / np.pi
    tests = [rpm * idle, friction * idle / constant, 24 / ohms, stall, rpm * loaded, current]
    efficiency, heating = 0.1 * loaded / (24 * current), thermal * ohms * current**2
    return np.hstack([*tests, efficiency, 2.2e3 * inertia / damping, heating])


def frost_flux(x, t):
    """Night-time heat flux (W/m2) into the ground, at a set air temperature and wind. Scalar
    output that changes sign, with a threshold where forced convection takes over."""
    (air, wind), (still, forced, sky, soil) = x.T, t.T
    convection, radiation, conductance = np.maximum(still, forced * wind**0.8), 4.6, 12.0
    total = convection + radiation
    return (total * (air - soil) - sky) * conductance / (total + conductance)


PROBLEMS = {
    "injection": Problem(
        injection,
        dict(clearance=(1, 12), central=(8, 40), exchange=(2, 30), peripheral=(25, 120)),
        truth=(7.4, 14, 11, 46),
        index=SAMPLE_HOURS,
        n_runs=64,
        sd=0.04,
        relative=True,
        log=("clearance", "central", "exchange", "peripheral"),
    ),
    "pumping_test": Problem(
        pumping_test,
        dict(transmissivity=(30, 3000), storativity=(1e-5, 1e-3)),
        truth=(210, 2.6e-4),
        index=PUMPING_DAYS,
        n_runs=50,
        sd=0.03,
        relative=True,
        log=("transmissivity", "storativity"),
        controls=dict(metres=(20, 100)),
        sites=np.array([[30.0], [55], [90]]),
    ),
    "pyrolysis": Problem(
        pyrolysis,
        dict(rate=(0.02, 3), energy=(120, 260), char=(0.02, 0.35)),
        truth=(0.13, 205, 0.14),
        index=CELSIUS,
        n_runs=54,
        sd=0.008,
        log=("rate",),
    ),
    "flood_wave": Problem(
        flood_wave,
        dict(celerity=(0.35, 1.1), diffusivity=(200, 3000), volume=(1, 4), baseflow=(5, 30)),
        truth=(0.58, 520, 2.7, 13),
        index=FLOOD_HOURS,
        n_runs=80,
        sd=2.0,
        log=("diffusivity",),
    ),
    "chromatogram": Problem(
        chromatogram,
        dict(
            first=(4, 5),
            second=(6, 7.4),
            first_area=(0.5, 1.5),
            second_area=(0.5, 2),
            plates=(250, 900),
            tail=(0.1, 0.3),
        ),
        truth=(4.62, 6.45, 0.85, 1.4, 560, 0.17),
        index=RETENTION_MINUTES,
        n_runs=120,
        sd=0.035,
    ),
    "radial_velocity": Problem(
        radial_velocity,
        dict(
            period=(9, 13),
            amplitude=(25, 80),
            transit=(9, 13),
            eccentricity=(0, 0.2),
            offset=(-15, 15),
        ),
        truth=(10.3, 56, 11.6, 0.08, -4),
        index=NIGHTS,
        n_runs=100,
        sd=2.5,
    ),
    "thin_film": Problem(
        thin_film,
        dict(thickness=(380, 620), index=(1.4, 1.65), dispersion=(0.002, 0.02)),
        truth=(535, 1.49, 0.008),
        index=NANOMETRES,
        n_runs=60,
        sd=0.008,
    ),
    "fermenter": Problem(
        fermenter,
        dict(
            rate=(0.2, 0.6), cell_yield=(0.25, 0.55), inoculum=(0.02, 0.5), product_yield=(0.1, 0.4)
        ),
        truth=(0.41, 0.44, 0.07, 0.23),
        index=BATCH_HOURS,
        n_runs=80,
        sd=np.repeat([0.2, 0.4, 0.12], len(BATCH_HOURS)),
        log=("inoculum",),
        variables=("cells", "sugar", "product"),
    ),
    "girder": Problem(
        girder,
        dict(rigidity=(1.5, 4), left=(30, 120), right=(30, 120)),
        truth=(2.6, 52, 81),
        index=SPAN_METRES,
        n_runs=36,
        sd=0.15,
    ),
    "geotherm": Problem(
        geotherm,
        dict(surface=(5, 16), flux=(45, 100), cover=(1.3, 2.4), contact=(500, 1700)),
        truth=(9.5, 68, 1.7, 1130),
        index=DEPTHS,
        n_runs=56,
        sd=0.45,
    ),
    "motor": Problem(
        motor,
        dict(
            ohms=(0.5, 4),
            constant=(0.03, 0.1),
            friction=(2e-6, 6e-5),
            inertia=(5e-6, 1e-4),
            thermal=(2, 9),
        ),
        truth=(1.6, 0.052, 1.5e-5, 1.8e-5, 5.2),
        index=list(READINGS),
        n_runs=90,
        sd=np.array(list(READINGS.values())),
        relative=True,
        log=("friction", "inertia"),
    ),
    "frost_flux": Problem(
        frost_flux,
        dict(still=(3, 9), forced=(2.5, 6), sky=(20, 90), soil=(1, 7)),
        truth=(6.4, 3.8, 58, 3.2),
        index=None,
        n_runs=100,
        sd=1.0,
        controls=dict(air=(-6, 16), wind=(0, 7)),
        sites=np.array([(a, w) for a in (-4.0, 5, 14) for w in (0.3, 1, 2, 3, 4.5, 6.5)]),
    ),
}
