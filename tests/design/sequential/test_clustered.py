"""The default fit and the search for the mode, on runs that cluster about a posterior."""

import numpy as np
import pytest

import pmcalib as pc

TIMES, BOUNDS = np.linspace(0, 10, 40), {"a": (0.0, 1.0), "b": (0.0, 1.0)}
TRUTH, PLAIN = np.array([0.37, 0.62]), {"transform": None, "warp": None, "align": None}


def clustered(count, width):
    spread = pc.latin_hypercube(count, BOUNDS, random_seed=0).to_numpy()
    return np.vstack([spread, TRUTH + np.random.default_rng(0).normal(0, width, (count, 2))])


def test_the_basis_is_cut_by_the_error_in_the_cluster(monkeypatch):
    def waves(t):
        return np.sin((0.5 + 2 * t[:, :1]) * TIMES) * np.exp(-t[:, 1:] * TIMES / 3)

    t, errors = clustered(16, 0.01), []
    runs = pc.Ensemble(t=t, y=waves(t), index=TIMES, bounds=BOUNDS)
    for _ in range(2):
        emulator = pc.GPEmulator.fit(runs, kernel="matern52", progressbar=False, **PLAIN)
        errors.append(np.abs(emulator.predict(t=[TRUTH])["mean"] - waves(TRUTH[None])).max())
        monkeypatch.setattr("pmcalib.emulators.basis.components.crowding", lambda points: 1.0)
    assert errors[0] < errors[1] / 5


@pytest.mark.filterwarnings("ignore:The (posterior has|best fit|simulator)")
def test_a_mode_that_only_the_cluster_shows_is_found():
    def rough(t):
        return np.sin(t @ [[310.0], [170.0]] * TIMES / 10) + np.cos(t @ [[-130.0], [290.0]] + TIMES)

    t = clustered(20, 0.001)
    runs = pc.Ensemble(t=t, y=rough(t), index=TIMES, bounds=BOUNDS)
    options = {"lengthscales": [0.004, 0.004], "kernel": "gaussian", "progressbar": False}
    emulator = pc.GPEmulator.fit(runs, **options, **PLAIN)
    field = pc.FieldData(y=rough(TRUTH[None])[0], index=TIMES, noise_sd=0.05)
    mode = pc.fit_map(pc.flagp_model(emulator, field)).posterior["theta"]
    assert np.abs(mode - TRUTH).max() < 0.001
