"""Designs with their own runs at each field site."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.options import require_count
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.types import Bounds, RandomSeed, TableLike
from pmcalib.data.field import FieldData
from pmcalib.data.tables.inputs import Inputs, with_log_scale
from pmcalib.data.tables.table import read_table
from pmcalib.design.latin import draw_hypercube


@announcing("Spreading the design")
def on_site_design(
    sites: FieldData | TableLike,
    n_runs: int,
    bounds: Bounds,
    *,
    method: str = "maximin",
    log_scale: str | Iterable[str] | None = None,
    random_seed: RandomSeed = None,
) -> pd.DataFrame:
    """A new Latin hypercube over the calibration parameters at each site.

    Parameters
    ----------
    sites : FieldData or (sites, controls)
        The control inputs. Repeated rows count once.
    n_runs : int
        The runs at each site.
    bounds : dict
        From each calibration parameter's name to `(low, high)`.
    method, log_scale, random_seed
        As in `latin_hypercube`. The sites stay as given, even if `log_scale` names their inputs.

    Returns
    -------
    pandas.DataFrame
        One row per run, site after site: the control inputs, then the parameters.

    Examples
    --------
    >>> on_site_design({"height": [1.0, 2.0, 2.0]}, 20, {"g": (6, 15)}, random_seed=1).shape
    (40, 2)
    """
    parameters = Inputs.from_bounds(bounds)
    count = require_count(n_runs, "n_runs")
    sites = core(sites).x if isinstance(sites, FieldData) else sites
    if sites is None:
        raise ValueError("`sites` has no control inputs. Without them, use `latin_hypercube`.")
    table = read_table(sites, "sites", categories=True).as_inputs("sites")
    if not table.values.size:
        raise ValueError("`sites` is empty. Give one row for each site.")
    controls = Inputs.from_table(table, "x")
    if both := sorted(set(controls.names) & set(parameters.names)):
        raise ValueError(
            f"{listing(both)} is in both `sites` and `bounds`. An input is either controlled or "
            "calibrated: drop it from one of them."
        )
    given = None, (table.values, "sites")
    parameters, _ = with_log_scale(log_scale, parameters, controls, runs=given)
    x = table.values[distinct_rows(table.values)[0]]
    # Three copies of the design in float64: the pieces, their stack and the table.
    size = 24.0 * len(x) * count * (len(controls) + len(parameters))
    require_memory(size, f"A design of {len(x) * count} runs", "Lower `n_runs`.")
    generators = np.random.default_rng(random_seed).spawn(len(x))
    t = map_tasks(draw_hypercube, [(count, parameters, method, rng) for rng in generators])
    frames = [controls.to_frame(np.repeat(x, count, axis=0)), parameters.to_frame(np.vstack(t))]
    return pd.concat(frames, axis=1)
