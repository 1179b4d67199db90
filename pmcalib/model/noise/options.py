"""The user's description of the measurement errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.facade import Facade, core
from pmcalib.backend.runtime.options import require_flag
from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.tables.names import tidy, tidy_names

#: On or off; a control's name; the group of each output; the group of each experiment.
type Grouping = bool | str | dict[str, str] | tuple[str, ...]


@dataclass(frozen=True)
class NoiseOptions:
    """The core of `Noise`."""

    relative: bool = False
    per_output: Grouping = False
    autocorrelated: bool = False
    nu: float | None = None
    #: The index of `per_output`, if that was a pandas Series.
    keys: pd.Index | None = field(default=None, compare=False)


class Noise(Facade[NoiseOptions]):
    """How the measurements err, for the `noise=` of any builder. The options combine.

    Parameters
    ----------
    relative : bool
        The sd of each error is `noise_sd` times the size of the simulator's output (plus any
        trend), so that `noise_sd` is a fraction.
    per_output : bool, str, dict or sequence
        True estimates one `noise_sd` for each output or output variable. For one for each group,
        give the name of a control input, a dict from each output's label to its group, or the
        group of each row of the field's `y`. After `FieldData.from_long`, give that as a pandas
        Series indexed by experiment.
    autocorrelated : bool
        Within an experiment and a variable, errors a distance `d` apart along the index have the
        correlation ``noise_correlation * exp(-d / noise_lengthscale)``. Both are estimated.
    nu : float, optional
        Student-t errors with these degrees of freedom, which discount outliers. Try 4. `noise_sd`
        is then their scale.

    Examples
    --------
    >>> Noise(relative=True, nu=4)
    Noise(relative=True, nu=4.0)
    """

    def __init__(
        self,
        relative: bool = False,
        per_output: bool | str | Mapping[str, object] | TableLike = False,
        autocorrelated: bool = False,
        nu: float | None = None,
    ) -> None:
        if nu is not None and (isinstance(nu, bool) or not isinstance(nu, Real) or not nu >= 1):
            raise ValueError(
                f"`nu` is {nu!r}. Give degrees of freedom of at least 1, such as 4, or None for "
                "Gaussian errors."
            )
        self._core = NoiseOptions(
            require_flag(relative, "relative"),
            _read_grouping(per_output),
            require_flag(autocorrelated, "autocorrelated"),
            None if nu is None or np.isinf(nu) else float(nu),
            per_output.index if isinstance(per_output, pd.Series) else None,
        )

    def __repr__(self) -> str:
        pairs = [(f.name, getattr(self._core, f.name)) for f in fields(self._core) if f.compare]
        return f"Noise({', '.join(f'{name}={value!r}' for name, value in pairs if value)})"


def read_noise(noise: object) -> NoiseOptions:
    """Check a user's `noise`."""
    if noise is None:
        return NoiseOptions()
    if not isinstance(noise, Noise):
        raise TypeError(
            f"`noise` is {noise!r}. Give None or a `Noise(...)`. A known sd goes in "
            "`FieldData(noise_sd=...)`, and a prior in `priors={'noise_sd': ...}`."
        )
    return core(noise)


def _read_grouping(value: object) -> Grouping:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value.strip():
        return tidy(value)
    labels = np.array(list(value.values()) if isinstance(value, Mapping) else value, dtype=object)
    if labels.ndim != 1 or not len(labels) or pd.isna(labels).any():
        raise ValueError(
            f"`per_output` is {value!r}. Give True or False, the name of a control input, a dict "
            "from each output to its group, or a group for each experiment, with none missing."
        )
    groups = tuple(map(tidy, labels))
    if isinstance(value, Mapping):
        return dict(zip(tidy_names(value, "per_output"), groups, strict=True))
    return groups
