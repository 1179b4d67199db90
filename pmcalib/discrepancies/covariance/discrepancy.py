"""The public face of a discrepancy with the user's own covariance function."""

from dataclasses import dataclass

from pymc.gp.cov import BaseCovariance

from pmcalib.backend.runtime.messages import type_of
from pmcalib.discrepancies.covariance.anatomy import describe, require_scalar_factors
from pmcalib.discrepancies.covariance.part import CovariancePart
from pmcalib.discrepancies.part import Discrepancy, Part, Specification
from pmcalib.discrepancies.problem import Problem


@dataclass(frozen=True, eq=False)
class CovarianceSettings(Specification):
    """The core of `CovarianceDiscrepancy`."""

    cov_func: BaseCovariance

    @property
    def identity(self) -> str:
        return f"CovarianceDiscrepancy({describe(self.cov_func)})"

    def bind(self, problem: Problem) -> Part:
        return CovariancePart(self.cov_func, problem)


class CovarianceDiscrepancy(Discrepancy[CovarianceSettings]):
    """A zero-mean GP with any `pm.gp.cov` covariance. Time is cubic in the distinct measurements.

    Its columns are the control inputs and then the coordinates of the index, in natural units. A
    categorical control is one column that counts its levels from 0, for `pm.gp.cov.Coregion`.

    Labelled outputs and output variables get independent processes with this one covariance. To
    give them their own sizes or to correlate them, raise `input_dim` by one: that last column
    counts the labels from 0, in the simulator's order, again for `Coregion`.

    Parameters
    ----------
    cov_func : pm.gp.cov.Covariance
        It includes the amplitude. Its hyperparameters are numbers, or variables of the model that
        the calibration is built in. `WhiteNoise` is a deviation of reality, which replicates share.

    Examples
    --------
    >>> import pymc as pm
    >>> CovarianceDiscrepancy(0.5**2 * pm.gp.cov.Matern52(1, ls=2.0))
    CovarianceDiscrepancy(Prod(Matern52(active_dims=[0], ls=2), 0.25))
    """

    def __init__(self, cov_func: BaseCovariance) -> None:
        if not isinstance(cov_func, BaseCovariance):
            given = (
                f"the class {cov_func.__name__}"
                if isinstance(cov_func, type)
                else type_of(cov_func)
            )
            raise TypeError(
                f"`cov_func` is {given}. Give a covariance function of "
                "`pm.gp.cov`, such as `0.1**2 * pm.gp.cov.Matern52(1, ls=2.0)`."
            )
        require_scalar_factors(cov_func)
        self._core = CovarianceSettings(cov_func)

    def __repr__(self) -> str:
        return self._core.identity
