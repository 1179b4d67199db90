"""Compile a model once, and sample it again with other measurements."""

from unittest import mock

import numpy as np
import nutpie
import pymc as pm


class Refitter:
    """A compiled model whose measurements can be replaced, and their likelihood raised to a power.

    The sampler's start and scaling stay those of the first data set, and warm-up adapts them.
    """

    def __init__(self, model, **options):
        y = model["y"]
        self._likelihood, observed = y.owner.op.likelihood, y.owner.op.calibration.y
        # Small arrays would otherwise be compiled in as constants.
        with model, mock.patch("pmcalib.compiled.op._LARGEST_CONSTANT", 100):
            pm.Potential("extra", pm.Data("extra_power", 0.0) * pm.logp(y, observed))
            self._compiled = nutpie.compile_pymc_model(model, **options)
        packed, self._names = self._likelihood.pack(observed), []
        for variable in self._compiled.shared_var_keys:
            if np.array_equal(variable.get_value(), packed):
                variable.name = f"packed{len(self._names)}"
                self._names.append(variable.name)
        assert len(self._names) == 2, "one for the likelihood, and one for its extra power"

    def sample(self, y, *, power=1.0, **options):
        """One chain of `nutpie.sample`."""
        data = dict.fromkeys(self._names, self._likelihood.pack(np.ravel(y)))
        compiled = self._compiled.with_data(extra_power=power - 1.0, **data)
        return nutpie.sample(compiled, chains=1, save_warmup=False, progress_bar=False, **options)
