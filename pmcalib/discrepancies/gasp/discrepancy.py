"""Gaussian-process discrepancies, plain and scaled (Gu and Wang 2018)."""

from dataclasses import replace

import numpy as np

from pmcalib.backend.runtime.options import require_count, require_flag
from pmcalib.discrepancies.gasp.part import Settings
from pmcalib.discrepancies.kernel import Kernel
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.gp.kernels import DEFAULT_POWER, KERNELS, kernel_code


class GaSP(Discrepancy[Settings]):
    """A GP over the control inputs and the output index, with the jointly robust prior.

    Its parameters are `discrepancy_sd`, `discrepancy_lengthscale` (one for each control input) and
    `discrepancy_index_lengthscale` (one for each coordinate of the index), all in natural units.
    Output variables get independent processes, each with its own sd. So do plain labelled outputs,
    but their sds are in proportion to their noise.

    Parameters
    ----------
    kernel : {"matern52", "matern32", "power_exponential", "gaussian"}
    power : float
        The exponent of the power-exponential kernel.
    prior_shape, prior_rate : float
        The jointly robust prior gives the sum of its terms this Gamma distribution. With `p`
        inputs, the paper's constants are ``a = prior_shape - p - 1`` and ``b = prior_rate``.
    n_knots : int, optional
        The most knots over the output index. By default the process is exact up to 250
        measurements, with replicates counted once. Beyond that it is interpolated from up to 64
        knots a curve, or 144 an image.
    n_site_knots : int, optional
        How many of the sites (for curves, pairs of a site and a knot) carry the process, which is
        interpolated at the others. By default all do up to 500 sites. Beyond, as many do as keep
        the error small beside the noise, up to 2000. One for each measurement makes it exact.
    orthogonal : bool
        Take out of the process whatever a small change of theta or of the trend could do. Theta is
        then the least-squares fit to reality over the region that was measured.
    """

    def __init__(
        self,
        *,
        kernel: str = "matern52",
        power: float = DEFAULT_POWER,
        prior_shape: float = 1.5,
        prior_rate: float = 1.0,
        n_knots: int | None = None,
        n_site_knots: int | None = None,
        orthogonal: bool = False,
    ) -> None:
        self._core = Settings(
            Kernel(kernel_code(kernel, power), float(power)),
            _positive(prior_shape, "prior_shape"),
            _positive(prior_rate, "prior_rate"),
            None if n_knots is None else require_count(n_knots, "n_knots", 2),
            None if n_site_knots is None else require_count(n_site_knots, "n_site_knots", 2),
            require_flag(orthogonal, "orthogonal"),
        )

    def __repr__(self) -> str:
        settings = self._core
        arguments = f"kernel={KERNELS[settings.kernel.code]!r}"
        if settings.scaling is not None:
            arguments += f", scaling={settings.scaling:g}"
        if settings.orthogonal:
            arguments += ", orthogonal=True"
        return f"{type(self).__name__}({arguments})"


class SGaSP(GaSP):
    """A `GaSP` whose prior favours a small mean square, so that the simulator itself must fit.

    Parameters
    ----------
    scaling : float, optional
        The paper's lambda: the larger, the smaller the discrepancy. By default it follows the
        number of measurements, the lengthscales, and the discrepancy's size beside the noise.
    kernel, power, prior_shape, prior_rate, n_knots, n_site_knots, orthogonal
        As in `GaSP`.
    """

    def __init__(
        self,
        *,
        scaling: float | None = None,
        kernel: str = "matern52",
        power: float = DEFAULT_POWER,
        prior_shape: float = 1.5,
        prior_rate: float = 1.0,
        n_knots: int | None = None,
        n_site_knots: int | None = None,
        orthogonal: bool = False,
    ) -> None:
        super().__init__(
            kernel=kernel,
            power=power,
            prior_shape=prior_shape,
            prior_rate=prior_rate,
            n_knots=n_knots,
            n_site_knots=n_site_knots,
            orthogonal=orthogonal,
        )
        scaling = None if scaling is None else _positive(scaling, "scaling")
        self._core = replace(self._core, scaled=True, scaling=scaling)


def _positive(value: object, argument: str) -> float:
    if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise ValueError(f"`{argument}` is {value!r}. Give a positive number.")
    return float(value)
