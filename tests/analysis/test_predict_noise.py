"""What `predict` takes from the model and the field data, besides the parts."""

import numpy as np
import pytest

import pmcalib as pc
from tests.discrepancies.gasp_support import assert_moments, unstarted
from tests.support import posterior_at


def test_new_noise_is_that_of_the_nearest_site():
    simulator = pc.Simulator(lambda x, t: t * x * [1, 2, 3], bounds={"a": (0, 1)}, index=[0, 1, 2])
    matrices = [np.diag([1e-4] * 3), 0.6 + np.diag([0.4, 1.4, 0.4])]
    field = pc.FieldData(x=[0.0, 1.0], y=np.ones((2, 3)), noise_cov=matrices)
    model = unstarted(simulator, field)
    posterior = posterior_at(model, theta=[0.5])
    found = pc.predict(posterior, model=model, x=[0, 0.1, 0.9, 1], draws=2000, random_seed=0)
    noise = (found["observation"] - found["reality"]).values[0]
    for site, nearest in enumerate([0, 0, 1, 1]):
        assert_moments(noise[:, site], np.zeros(3), matrices[nearest])


def test_a_posterior_from_another_trend_function_is_refused():
    data = pc.datasets.bayarri()
    first, again, other = (
        pc.calibration_model(data.simulator, data.field, trend=trend)
        for trend in (lambda x: np.sin(x), np.sin, np.cos)
    )
    fitted = pc.fit_map(first, restarts=1)
    assert pc.predict(fitted, model=again)["trend"].all()
    with pytest.raises(ValueError, match="different model"):
        pc.predict(fitted, model=other)
