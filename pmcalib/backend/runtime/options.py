"""Checks of the plain options that many functions take."""

import numpy as np

from pmcalib.backend.runtime.types import RandomSeed


def fit_generator(random_seed: RandomSeed) -> np.random.Generator:
    """The generator of a `fit`. No seed means a fixed one, so that a refit gives the same model."""
    return np.random.default_rng(0 if random_seed is None else random_seed)


def require_count(value: object, argument: str, least: int = 1) -> int:
    """Check an option that counts something."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{argument}` is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def require_flag(value: object, argument: str) -> bool:
    """Check an option that is on or off."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{argument}` is {value!r}. Give True or False.")
    return bool(value)


def require_probability(prob: float) -> None:
    """Check the `prob` of an interval."""
    if not 0 < prob < 1:
        raise ValueError(f"`prob` is {prob!r}. Give a probability between 0 and 1, such as 0.95.")


def require_float64() -> None:
    """Check PyTensor's precision, before a model is built or read."""
    import pytensor  # reading data and fitting most emulators do without it

    if pytensor.config.floatX != "float64":
        raise ValueError(
            f"PyTensor's `floatX` is {pytensor.config.floatX!r}, and pmcalib's models need "
            "'float64', since a GP's covariance cannot be factorised in less. Set "
            "`pytensor.config.floatX = 'float64'` before you make any variable, or remove `floatX` "
            "from `PYTENSOR_FLAGS` and `~/.pytensorrc`."
        )
