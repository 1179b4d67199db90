"""Densities, gradients, LOO and predictions are what they were at commit a0a747e."""

import json

import numpy as np
import pytest

from tests.pinned import models
from tests.releases.programs import SITES


@pytest.mark.parametrize("name", models.MODELS)
def test_a_model_means_what_it_did(name):
    pinned = json.loads((models.FOLDER / f"{name}.json").read_text())
    found = models.measure(name, models.MODELS[name](), pinned["point"])
    assert found["variables"] == pinned["variables"]

    # These two depend on where a search for the best fit or the mode stops.
    tolerance = 1e-2 if name in ("orthogonal", "LocalGPEmulator") else 1e-4
    assert found["log_density"] == pytest.approx(pinned["log_density"], abs=10 * tolerance)
    for key in ("gradient", "leave_one_out"):
        np.testing.assert_allclose(found[key], pinned[key], rtol=tolerance, atol=tolerance)

    # Other random numbers would do, so allow five standard errors of the difference.
    sd = np.array(pinned["reality_sd"]) + 1e-9
    error = 5 * np.sqrt(2 / models.N_DRAWS)
    assert np.all(np.abs(np.subtract(found["reality_mean"], pinned["reality_mean"])) <= error * sd)
    np.testing.assert_allclose(np.add(found["reality_sd"], 1e-9), sd, rtol=error)


@pytest.mark.parametrize("kind", models.FITS)
def test_a_new_fit_predicts_as_the_saved_one(kind):
    x = np.repeat(SITES, 3)[:, None]
    t = np.tile([[0.9, 1.0], [1.2, 1.1], [1.6, 1.25]], (len(SITES), 1))
    truth = t[:, 1:] * np.exp(-t[:, :1] * x * models.TIMES)
    new, old = (own.predict(x=x, t=t) for own in (models.fit(kind), models.saved(kind)))

    def error(prediction):
        return np.sqrt(np.mean((prediction["mean"].to_numpy() - truth) ** 2))

    assert error(new) < 2 * error(old) + 1e-4
    assert float(new["sd"].mean()) < 2 * float(old["sd"].mean()) + 1e-4
