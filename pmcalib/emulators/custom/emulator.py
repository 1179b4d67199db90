"""The public face of a user's own emulator."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NoReturn

from pmcalib.backend.runtime.html import card
from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.types import Bounds, FilePath, IndexLike
from pmcalib.data.captions import of_outputs
from pmcalib.data.domain import Domain
from pmcalib.data.grids.index import read_index, require_distinct
from pmcalib.data.overview import inputs_table, program_blocks
from pmcalib.data.program import Program
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs, with_log_scale
from pmcalib.data.tables.names import tidy_names
from pmcalib.emulators.custom.surrogate import CustomSurrogate
from pmcalib.emulators.emulator import Emulator


class CustomEmulator(Emulator[CustomSurrogate]):
    """Your own emulator: any function that gives a mean and its uncertainty.

    Its errors are taken to be independent between sites, and shared by replicates.

    Parameters
    ----------
    predict : callable
        `predict(x, t)` gets `x` as `(points, controls)` and `t` as `(points, parameters)`, in the
        order of `bounds`. With categories among the controls, `x` is a DataFrame. It returns
        `(mean, sd)`, each `(points,)` or `(points, outputs)`; `sd` may be one number, such as 0.
        Or it returns a dict with "mean", "sd", and either or both of:

        - "factor", `(points, outputs, rank)`: the part of a point's error that is correlated
          between outputs has the covariance ``factor @ factor.T``. `sd` is still the total, and
          what the factor leaves of it is independent between outputs.
        - "jacobian", the mean's derivatives, shaped like it with a last axis of parameters.

        Other derivatives come from finite differences within `bounds`, in one call.
    bounds : dict
        From each parameter's name to `(low, high)`.
    controls : list of str, or dict, optional
        The names of the columns of `x`, in the order that `predict` expects. Without them it gets
        the columns in whatever order they are given. A dict like `bounds` also gives the ranges
        that the emulator knows: sites outside them get a warning, and `sobol_indices` varies them.
    index : (outputs,) or (outputs, k), optional
        The outputs' coordinates or labels.
    log_scale : list of str, optional
        Positive parameters, or controls with ranges, that span decades. They are log-uniform in
        default priors and in sensitivity analyses. `predict` still gets them in natural units.

    Examples
    --------
    >>> emulator = CustomEmulator(lambda x, t: (x[:, 0] * t[:, 0], 0.1), bounds={"slope": (0, 2)})
    >>> emulator.predict(t={"slope": 1.5}, x=[1, 2])["mean"].to_numpy()
    array([1.5, 3. ])
    """

    def __init__(
        self,
        predict: Callable[..., object],
        *,
        bounds: Bounds,
        controls: Sequence[str] | Bounds | None = None,
        index: IndexLike | None = None,
        log_scale: str | Iterable[str] | None = None,
    ) -> None:
        if not callable(predict):
            raise TypeError(
                f"`predict` is {type_of(predict)}. Give a function `predict(x, t)` that returns "
                "`(mean, sd)`."
            )
        controls = [controls] if isinstance(controls, str) else controls
        names = None if controls is None else tidy_names(controls, "controls")
        ranges = NO_INPUTS
        if isinstance(controls, Mapping) and controls:
            ranges = Inputs.from_bounds(controls, "controls")
        parameters, ranges = with_log_scale(log_scale, Inputs.from_bounds(bounds), ranges)
        outputs = None if index is None else read_index(index)
        if outputs is not None:
            require_distinct(outputs)
        captions = of_outputs(None, index, scalar=False)
        program = Program(predict, None, False, parameters, names, outputs, captions=captions)
        domain = Domain(parameters, ranges or None, outputs, parameters, captions=captions)
        vars(self)["_core"] = CustomSurrogate(program, domain)

    def _repr_html_(self) -> str:
        controls = inputs_table(self._core.domain.controls, "control", {})
        return card("CustomEmulator", "", [*program_blocks(self._core.program), controls])

    def save(self, path: FilePath) -> NoReturn:
        """Refuse: an emulator's file holds no code."""
        raise TypeError(
            "A `CustomEmulator` cannot be saved, because an emulator's file holds no code. Save "
            "your own model with its own tools, and wrap it again after loading."
        )
