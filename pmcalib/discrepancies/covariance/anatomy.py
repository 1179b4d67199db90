"""Look inside a `pm.gp.cov` covariance function: its pieces, and the columns that each reads."""

from collections.abc import Iterator

import numpy as np
from pymc.gp import cov
from pytensor.graph import Constant, Variable

from pmcalib.discrepancies.covariance.variables import find_variables

_STATIONARY = (cov.Stationary, cov.WrappedPeriodic, cov.Circular)


def _factors(kernel: cov.BaseCovariance) -> list[object]:
    """The operands of a sum, product or power, for which PyMC has no public name."""
    if isinstance(kernel, cov.Exponentiated):
        return [kernel.kernel, kernel.power]
    return list(getattr(kernel, "_factor_list", ()))


def leaves(
    kernel: cov.BaseCovariance, columns: np.ndarray
) -> Iterator[tuple[cov.BaseCovariance, np.ndarray]]:
    """Each piece that reads the inputs, and which of `columns` it reads."""
    pieces = [piece for piece in _factors(kernel) if isinstance(piece, cov.BaseCovariance)]
    if isinstance(kernel, cov.Kron):
        blocks = np.split(columns, np.cumsum(kernel.input_dims))
        for piece, block in zip(pieces, blocks, strict=False):
            yield from leaves(piece, block)
    elif pieces:
        for piece in pieces:
            yield from leaves(piece, columns)
    elif not isinstance(kernel, cov.Constant | cov.WhiteNoise):
        active = getattr(kernel, "active_dims", np.arange(len(columns)))
        if np.any(active >= len(columns)):
            raise ValueError(
                f"`cov_func` has active_dims={active.tolist()}, but its {len(columns)} columns are "
                "counted from 0."
            )
        yield kernel, columns[active]


def is_stationary(kernel: cov.BaseCovariance) -> bool:
    """Whether a piece is known to depend on differences alone. A user's subclass may not."""
    return isinstance(kernel, _STATIONARY) and type(kernel).__module__ == cov.__name__


def reads_as_number(kernel: cov.BaseCovariance) -> bool:
    """Whether a piece is known to take its columns for quantities."""
    return isinstance(kernel, (*_STATIONARY, cov.Linear, cov.Gibbs))


def require_scalar_factors(kernel: cov.BaseCovariance) -> None:
    """Refuse a sum or product with an array, which belongs to one set of points."""
    for factor in _factors(kernel):
        if isinstance(factor, cov.BaseCovariance):
            require_scalar_factors(factor)
            continue
        shape = factor.type.shape if isinstance(factor, Variable) else np.asarray(factor).shape
        if any(length != 1 for length in shape):
            raise ValueError(
                "`cov_func` adds or multiplies by an array, which has no value at new points. "
                "`CovarianceDiscrepancy` takes scalars there: for a size that varies, use "
                "`pm.gp.cov.ScaledCov`."
            )


def describe(value: object) -> str:
    """A covariance function's structure, in words that are the same in every process."""
    if isinstance(value, cov.BaseCovariance):
        parts = [describe(factor) for factor in _factors(value)] or [
            f"{name}={describe(item)}"
            for name, item in sorted(vars(value).items())
            if name != "input_dim" and not name.startswith("_") and item is not None
        ]
        return f"{type(value).__name__}({', '.join(parts)})"
    if isinstance(value, Constant):
        return describe(value.data)
    if isinstance(value, Variable):
        return f"<{', '.join(sorted(str(v.name) for v in find_variables([value])))}>"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    return f"{value:.6g}" if isinstance(value, int | float) else type(value).__name__
