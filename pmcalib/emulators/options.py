"""The options of the GP emulators: their types, and how the shared ones are read."""

from collections.abc import Mapping
from typing import TypedDict

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.types import ArrayLike, ExecutorLike, RandomSeed
from pmcalib.data.runs import Runs
from pmcalib.data.tables.names import order_by_name, tidy_names
from pmcalib.gp.kernels import GAUSSIAN, MATERN32, MATERN52, kernel_code

#: The kernels that the marginal likelihood chooses among by default.
AUTO_KERNELS = GAUSSIAN, MATERN52, MATERN32

#: By name, or in the order of the columns of `x` and then `t`.
type Lengthscales = Mapping[str, float] | ArrayLike


# A preset passes its `**fit_options` on to a `fit`. These classes repeat that method's keywords
# for type checkers, and tests/test_types.py keeps the two alike.
class _CommonOptions(TypedDict, total=False):
    transform: str | None
    warp: str | None
    align: str | None
    power: float
    nugget: float | None
    random_seed: RandomSeed
    progressbar: bool
    executor: ExecutorLike | None


class _BasisOptions(_CommonOptions, total=False):
    n_basis: int | float | None
    kernel: str | None
    scaling: str


class GPOptions(_BasisOptions, total=False):
    """The keywords of `GPEmulator.fit`."""

    lengthscales: Lengthscales | None


class SVDGPOptions(GPOptions, total=False):
    """The keywords of `GPEmulator.fit` and of `JointEmulator.fit`."""

    truncation_error: bool


class LocalGPOptions(GPOptions, total=False):
    """The keywords of `LocalGPEmulator.fit`."""

    n_neighbors: int
    algorithm: str
    n_global: int
    search: str
    subsets: str | None
    subset_size: int
    n_subsets: int
    center: bool


class OnSiteOptions(_BasisOptions, total=False):
    """The keywords of `OnSiteEmulator.fit`."""

    tolerance: float


class PPGaSPOptions(_CommonOptions, total=False):
    """The keywords of `PPGaSPEmulator.fit`."""

    kernel: str
    lengthscales: Lengthscales | None


def kernel_choices(kernel: str | None, power: float) -> tuple[int, ...]:
    """The kernels that the data may choose between."""
    if kernel is None or kernel == "auto":
        return AUTO_KERNELS
    return (kernel_code(kernel, power),)


def read_hyperparameters(
    runs: Runs, lengthscales: Lengthscales | None, nugget: float | None
) -> np.ndarray | None:
    """Check a user's `lengthscales` and `nugget`. Return the rates on the unit cube, if given."""
    if nugget is not None and not 0 <= nugget < np.inf:
        raise ValueError(f"`nugget` is {nugget!r}. Give a small positive number, or leave it out.")
    if lengthscales is None:
        return None
    names = runs.controls.encoded_names + runs.parameters.encoded_names
    if isinstance(lengthscales, pd.Series) and lengthscales.index.inferred_type == "string":
        lengthscales = lengthscales.to_dict()
    if isinstance(lengthscales, Mapping):
        order = order_by_name(tidy_names(lengthscales, "lengthscales"), names, "lengthscales")
        lengthscales = np.array(list(lengthscales.values()))[order]
    values = np.asarray(lengthscales, dtype=float)
    if values.shape != (len(names),) or not np.all((values > 0) & (values < np.inf)):
        raise ValueError(
            f"`lengthscales` must hold {len(names)} positive numbers, in the inputs' own units: "
            f"one for each of {', '.join(names)}."
        )
    return np.concatenate([runs.controls.encoded_width, runs.parameters.encoded_width]) / values
