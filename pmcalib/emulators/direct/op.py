"""A NumPy function of theta as an Op with a gradient."""

import logging
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pmcalib.backend.compiled.python_call import PythonCall
from pmcalib.data.tables.inputs import Inputs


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

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        return [self._pull(inputs[0], outputs[0], cotangents[0])]
