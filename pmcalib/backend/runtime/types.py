"""Names for the types that many signatures share.

An alias is evaluated only on demand, so this module imports nothing heavy. For the same reason, a
field of a saved dataclass cannot use one: loading evaluates its annotation.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import numpy as np
    import numpy.typing as npt
    import pandas as pd
    import xarray as xr
    from pytensor.tensor import TensorVariable


class DaskClient(Protocol):
    """What we use of a `dask.distributed.Client`, which need not be installed."""

    def get_executor(self, *, pure: bool) -> "Executor": ...


class VariableFactory(Protocol):
    """A prior that makes its own variable, such as a `pymc_extras.prior.Prior`."""

    def create_variable(self, name: str, /) -> "TensorVariable": ...


type RandomSeed = (
    int | np.integer | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
)
type ExecutorLike = Executor | DaskClient
type FilePath = str | os.PathLike[str]

#: Numbers, nested lists, or a NumPy, pandas, xarray or Dask array.
type ArrayLike = npt.ArrayLike
#: Rows of values, or columns by name. A checker infers `object` for a mix of numbers and text.
type TableLike = ArrayLike | pd.DataFrame | xr.Dataset | Mapping[str, object] | Sequence[object]
#: The outputs' coordinates or labels: one grid, a list of grids, or a dict of them by variable.
type IndexLike = TableLike
#: From each input's name to `(low, high)`.
type Bounds = Mapping[str, Iterable[float]]
#: "constant", "linear", or a function from sites to terms.
type TrendLike = str | Callable[..., TableLike]
#: What labels a dimension of the posterior.
type Labels = Sequence[str | float] | np.ndarray

type Tensor = TensorVariable
#: A parameter of a model: a tensor, or an array where it is fixed.
type Value = np.ndarray | TensorVariable
#: A `.dist()`, a variable of the user's model, a factory, or numbers that fix the parameter.
type Prior = TensorVariable | VariableFactory | ArrayLike | Mapping[str, float]
#: A user's `priors=`: a `Prior` by name. A checker infers `object` for a mix of their kinds.
type PriorsLike = Mapping[str, object]
