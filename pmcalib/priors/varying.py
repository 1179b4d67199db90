"""A user's description of a parameter that differs between experiments."""

from collections.abc import Mapping, Set
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.facade import Facade
from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.types import ArrayLike, Prior


@dataclass(frozen=True, eq=False)
class Variation:
    """The core of `Varying`, which describes the fields."""

    mean: Prior | None
    spread: Prior | None
    by: str | pd.Series | None


class Varying(Facade[Variation]):
    """In `priors`, a parameter that has its own value in each experiment or group: each *unit*.

    The units are normal about a population mean, and truncated to the parameter's bounds. For a
    parameter in `log_scale`, their logarithms are. For a parameter `k`, the posterior has the mean
    in `theta`, the sd in `k_spread`, and the units in `k_units`, labelled along `k_unit`.

    Parameters
    ----------
    mean : prior or number, optional
        Anything that `priors` takes, in natural units. The default is the parameter's own.
    spread : prior or number, optional
        For the sd between units, which on a log scale is that of the natural logarithm. The default
        is half-normal, with a quarter of the bounds' width as its scale.
    by : str or labels, optional
        The name of a control input, or a label for each row of the field data, in their order.
        After `FieldData.from_long`, give a pandas Series indexed by experiment. Experiments with
        the same value are one unit. By default each experiment is one.

    Examples
    --------
    >>> Varying(by=["a", "a", "b"])
    Varying(by 2 groups)
    """

    def __init__(
        self,
        *,
        mean: Prior | None = None,
        spread: Prior | None = None,
        by: str | ArrayLike | None = None,
    ) -> None:
        self._core = Variation(mean, spread, by if isinstance(by, str | None) else _read_labels(by))

    def __repr__(self) -> str:
        by = self._core.by
        if isinstance(by, pd.Series):
            return f"Varying(by {by.nunique()} groups)"
        return f"Varying(by {'experiment' if by is None else repr(by)})"


def _read_labels(by: object) -> pd.Series:
    if isinstance(by, Mapping | Set) or np.ndim(np.asarray(by, dtype=object)) != 1:
        raise TypeError(
            f"`by` is {type_of(by)}, and not a list of labels. Give one label for each experiment, "
            "as in by=['a', 'a', 'b'], or the name of a control input."
        )
    keys = by.index if isinstance(by, pd.Series) else None
    labels = pd.Series(by if isinstance(by, list | tuple) else np.asarray(by), keys)
    return labels.infer_objects().copy()
