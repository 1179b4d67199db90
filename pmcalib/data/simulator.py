"""A computer model that is cheap enough to call."""

from collections.abc import Callable, Iterable

from pmcalib.backend.runtime.facade import Facade
from pmcalib.backend.runtime.html import card
from pmcalib.backend.runtime.messages import counted, listing, type_of
from pmcalib.backend.runtime.types import Bounds, IndexLike
from pmcalib.data.captions import of_outputs
from pmcalib.data.overview import program_blocks
from pmcalib.data.program import Program
from pmcalib.data.returned import read_grids
from pmcalib.data.tables.inputs import Inputs, with_log_scale
from pmcalib.data.tables.names import tidy_names


class Simulator(Facade[Program]):
    """A function to calibrate directly, with no emulator.

    Parameters
    ----------
    fn : callable
        `fn(x, theta)` gets distinct sites `x`, `(n, controls)` in increasing order, and `theta` as
        a vector in the order of `bounds`. It returns `(n,)` or `(n, outputs)`, with NaN where it
        fails, or a dict of those by variable. With categories, dates or durations among the
        controls, `x` is a DataFrame. Without control inputs `x` is `(1, 0)`, and one curve may be
        returned as 1-D.
    bounds : dict
        From each parameter's name to `(low, high)`.
    controls : list of str, optional
        The names of the columns of `x`, in the order that `fn` expects. Without them it gets the
        columns in whatever order the field data or the design have.
    index : (outputs,) or (outputs, k), or a dict by variable, optional
        The outputs' coordinates or labels. Variables share it, unless it is a dict of their grids.
    symbolic : bool
        True if `fn` is PyTensor code, which gets exact gradients and compiles with the model.
    jacobian : callable, optional
        For NumPy code: `jacobian(x, theta)` returns `(n, parameters)` or
        `(n, outputs, parameters)`, or a dict of those by variable. The default is finite
        differences that stay within `bounds`.
    log_scale : list of str, optional
        Positive parameters that span decades. They are log-uniform in default priors and in
        sensitivity analyses. `fn` still gets them in natural units.

    Examples
    --------
    >>> Simulator(lambda x, theta: np.sqrt(2 * x[:, 0] / theta[0]), bounds={"g": (6, 15)})
    Simulator(NumPy; parameters 'g')
    """

    def __init__(
        self,
        fn: Callable[..., object],
        *,
        bounds: Bounds,
        controls: Iterable[str] | None = None,
        index: IndexLike | None = None,
        symbolic: bool = False,
        jacobian: Callable[..., object] | None = None,
        log_scale: str | Iterable[str] | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"`fn` is {type_of(fn)}. Give a function `fn(x, theta)`.")
        if jacobian is not None and not callable(jacobian):
            raise TypeError(
                f"`jacobian` is {type_of(jacobian)}. Give a function "
                "`jacobian(x, theta)`, or leave it out."
            )
        if jacobian is not None and symbolic:
            raise ValueError("PyTensor code has exact gradients already. Leave out `jacobian`.")
        controls = [controls] if isinstance(controls, str) else controls
        self._core = Program(
            fn,
            jacobian,
            bool(symbolic),
            with_log_scale(log_scale, Inputs.from_bounds(bounds))[0],
            None if controls is None else tidy_names(controls, "controls"),
            *read_grids(index),
            captions=of_outputs(None, index, scalar=False),
        )

    def _kind(self) -> str:
        return "PyTensor" if self._core.symbolic else "NumPy"

    def __repr__(self) -> str:
        parts = [self._kind(), f"parameters {listing(self._core.parameters.names, most=4)}"]
        if self._core.index is not None:
            parts.append(counted(len(self._core.index), "output"))
        return f"Simulator({'; '.join(parts)})"

    def _repr_html_(self) -> str:
        jacobian = "" if self._core.jacobian is None else ", with a Jacobian"
        return card("Simulator", f"{self._kind()} code{jacobian}", program_blocks(self._core))
