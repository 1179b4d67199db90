"""A NumPy function of theta, or of each site's theta, as an Op with a gradient."""

import logging
import threading
from collections.abc import Callable, Sequence

import numpy as np

from pmcalib.backend.compiled.python_call import PythonCall
from pmcalib.backend.runtime.types import Tensor
from pmcalib.data.tables.inputs import Inputs
from pmcalib.likelihood.differences import Differences

#: From `(sites, parameters)` to a vector.
type BySite = Callable[[np.ndarray], np.ndarray]


class Reported(PythonCall):
    """nutpie swallows an exception and rejects the point, so the first one there is logged."""

    _logged = False

    def evaluate(self, inputs: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        try:
            return super().evaluate(inputs)
        except Exception as error:
            if not self._logged and threading.current_thread() is not threading.main_thread():
                self._logged = True
                logging.getLogger("pmcalib").error(
                    "%s\nThe sampler rejects this point and any like it, as divergences.", error
                )
            raise


class BlackBox(Reported):
    """`theta` to `function(theta)`, a vector of length `size`.

    `jacobian(theta, value)` runs in an Op of its own, so samplers without gradients never pay.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        jacobian: Callable[[np.ndarray, np.ndarray], np.ndarray],
        size: int,
        parameters: Inputs,
    ) -> None:
        n_parameters = len(parameters)
        self.box = (parameters.low, parameters.high)

        def pull(theta: np.ndarray, value: np.ndarray, cotangent: np.ndarray) -> list[np.ndarray]:
            if not np.isfinite(value).all():
                return [np.zeros(n_parameters)]
            return [cotangent @ jacobian(theta, value)]

        super().__init__(lambda theta: [function(theta)], [(size,)])
        self._pull = Reported(pull, [(n_parameters,)])

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [self._pull(inputs[0], outputs[0], cotangents[0])]


class SiteBox(Reported):
    """`(sites, parameters)` to `function` of that, whose entry `i` depends on the row `site[i]`.

    `jacobian` gives `(entries, parameters)`. Without it, all the sites take a step at once, so a
    gradient takes one call for each parameter.
    """

    def __init__(
        self,
        function: BySite,
        site: np.ndarray,
        n_sites: int,
        differences: Differences,
        jacobian: BySite | None = None,
    ) -> None:
        def slope(thetas: np.ndarray, value: np.ndarray, i: int, step: np.ndarray) -> np.ndarray:
            moved = thetas.copy()
            moved[:, i] += step
            return (function(moved) - value) / (moved[:, i] - thetas[:, i])[site]

        def pull(thetas: np.ndarray, value: np.ndarray, cotangent: np.ndarray) -> list[np.ndarray]:
            gradient = np.zeros(thetas.shape)
            if not np.isfinite(value).all():
                return [gradient]
            given = None if jacobian is None else jacobian(thetas)
            steps = differences.forward_steps(thetas)
            for i in np.flatnonzero(differences.high > differences.low).tolist():
                slopes = slope(thetas, value, i, steps[:, i]) if given is None else given[:, i]
                gradient[:, i] = np.bincount(site, cotangent * slopes, n_sites)
            return [gradient]

        super().__init__(lambda thetas: [function(thetas)], [site.shape])
        self._pull = Reported(pull, [(n_sites, len(differences.low))])

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [self._pull(inputs[0], outputs[0], cotangents[0])]
