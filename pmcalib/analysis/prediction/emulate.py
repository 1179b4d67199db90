"""A simulator or emulator as tensors, for a likelihood or constraint of the user's row."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.utils import MissingInputError

from pmcalib.backend.compiled.join import join
from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.types import TableLike, Tensor, Value
from pmcalib.data.points import Points
from pmcalib.data.simulator import Simulator
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs, pair_rows
from pmcalib.data.tables.names import order_by_name, tidy_names
from pmcalib.emulators.emulator import Emulator
from pmcalib.likelihood.marginals import marginals
from pmcalib.model.member import as_source


@announcing("Preparing the emulator")
def emulate(
    source: Simulator | Emulator, theta: Tensor | TableLike, *, x: TableLike | None = None
) -> tuple[Tensor, Tensor]:
    """The source's mean and sd as differentiable tensors, to use in any PyMC model.

    Each sd is that of one value alone. An emulator's errors at nearby sites and outputs are
    correlated, which `calibration_model` allows for and a likelihood built on these does not.

    Parameters
    ----------
    source : Simulator or a fitted emulator
    theta : tensor, list of scalars, dict by name, or numbers
        The parameters, in natural units and in the order of `bounds`. Keep their priors within the
        bounds. With a row for each point, each row is evaluated on its row, which is slower.
    x : (points, controls), optional
        Numbers. Either of `theta` and `x` may have one row, which goes with every row of the other.

    Returns
    -------
    mean, sd : tensor
        As from an emulator's `predict`: `(points,)`, `(points, index)`, or
        `(points, index, output)` for several variables on one grid. A simulator's sd is 0.

    Examples
    --------
    >>> line = Simulator(lambda x, theta: theta[0] * x[:, 0], bounds={"slope": (0, 2)})
    >>> mean, sd = emulate(line, {"slope": 1.5}, x=[1, 2])
    >>> mean.eval()
    array([1.5, 3. ])
    """
    if _has_tensors(x):
        raise TypeError("`x` holds a tensor, but the sites must be fixed. Give it as numbers.")
    simulator = as_source(source).for_sites(x)
    domain = simulator.domain
    controls = domain.controls or NO_INPUTS
    index = domain.index
    if _has_tensors(theta):
        sites = controls.read(x, "x")
        thetas = _read_tensors(theta, domain.parameters, len(sites))
        if len(thetas) > 1 and len(sites) not in (1, len(thetas)):
            raise ValueError(
                f"`theta` has {len(thetas)} rows but `x` has {len(sites)}. Their lengths must "
                "match, or one of them must have a single row."
            )
        sites, which = pair_rows(sites, np.arange(len(thetas))[:, None])
    else:
        domain.parameters.read(theta, "theta")  # so that an error names this argument
        sites, numbers = domain.read(x, theta)
        distinct, which = np.unique(numbers, axis=0, return_inverse=True)
        thetas = list(distinct)
    domain.warn_of_sites(sites, "`x` has sites")
    count = 1 if index is None else len(index)

    def cells_at(rows: np.ndarray) -> tuple[Points, np.ndarray]:
        first, group = distinct_rows(rows, tolerance=0)
        site, output = np.divmod(np.arange(len(first) * count), count)
        return Points(
            controls, rows[first], site, None if index is None else index.take(output)
        ), group

    simulator.inspect(cells_at(sites)[0])
    # Each theta has one layout, at its distinct sites. `place` finds each point among them all.
    pieces = []
    place = np.empty(len(sites), dtype=int)
    start = 0
    for k, row in enumerate(thetas):
        rows = which.ravel() == k
        points, group = cells_at(sites[rows])
        pieces.append(marginals(simulator.exact_layout(points), len(points), {"theta": row}))
        place[rows] = start + group
        start = start + points.n_sites

    shape = [] if index is None else [count]
    if index is not None and (grid := index.shared_grid()) is not None:
        shape = [len(grid), len(index.variables)]
    in_order = np.array_equal(place, np.arange(len(place)))

    def arranged(parts: Sequence[Value]) -> Tensor:
        whole = pt.as_tensor(join(parts)).reshape((start, *shape))
        return pt.specify_shape(whole if in_order else whole[place], (len(place), *shape))

    mean, variance = map(arranged, zip(*pieces, strict=True))
    # The root's slope is infinite at 0, so it must not see a 0 even in the branch not taken.
    certain = variance <= 0
    return mean, pt.where(certain, 0.0, pt.sqrt(pt.where(certain, 1.0, variance)))


def _has_tensors(value: object) -> bool:
    if isinstance(value, Mapping):
        return any(map(_has_tensors, value.values()))
    return any(map(_has_tensors, value)) if isinstance(value, list | tuple) else is_symbolic(value)


def _read_tensors(theta: Tensor | TableLike, parameters: Inputs, n_sites: int) -> list[Value]:
    """One vector of parameters for each row of `theta`."""
    p = len(parameters)
    names = listing(parameters.names)
    if isinstance(theta, Mapping):
        given = list(theta.values())
        order = order_by_name(tidy_names(theta, "theta"), parameters.names, "theta")
        columns = [_tensor(given[i]) for i in order]
        whole = pt.stack(pt.broadcast_arrays(*columns), axis=-1)
    else:
        whole = _tensor(theta)
    shape = whole.type.shape
    if None in shape:
        try:
            shape = tuple(map(int, whole.shape.eval(mode="FAST_COMPILE")))
        except MissingInputError:
            usual = (n_sites, p)[-len(shape) :]
            shape = tuple(a or b for a, b in zip(shape, usual, strict=False))
    # As in `predict`, a vector is one point unless there is just one parameter.
    if len(shape) > 2 or not (shape[-1:] == (p,) or (p == 1 and len(shape) < 2)):
        raise ValueError(
            f"`theta` has shape {shape}, but must have shape ({p},) or (points, {p}): the "
            f"parameters are {names}."
        )
    rows = int(np.prod(shape)) // p
    matrix = pt.specify_shape(whole, shape).reshape((rows, p))
    return [pt.specify_shape(matrix[i], (p,)) for i in range(rows)]


def _tensor(value: object) -> Tensor:
    if isinstance(value, list | tuple) and _has_tensors(value):
        return pt.stack([_tensor(item) for item in value])
    return pt.as_tensor(value if is_symbolic(value) else np.asarray(value, float)).astype("float64")
