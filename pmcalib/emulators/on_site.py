"""On-site surrogates (Huang, Gramacy, Binois and Libraschi)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pmcalib.data.domain import Domain
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.inputs import NO_INPUTS, Inputs
from pmcalib.data.options import fit_generator
from pmcalib.data.points import Points
from pmcalib.data.sites import SiteInputs, describe_sites, locate_sites, match_sites
from pmcalib.emulators.emulator import Emulator, require_runs
from pmcalib.emulators.more_runs import conform_runs
from pmcalib.emulators.options import kernel_choices, read_hyperparameters
from pmcalib.emulators.site import Site, SiteOptions, fit_sites
from pmcalib.emulators.source import Focus
from pmcalib.messages import counted
from pmcalib.numerics.conditioning import Conditioned
from pmcalib.numerics.kernels import DEFAULT_POWER, KERNELS
from pmcalib.numerics.layout import Layout
from pmcalib.numerics.leave_out import LeftOut, leave_out
from pmcalib.numerics.noise import split_by
from pmcalib.numerics.parallel import map_tasks
from pmcalib.numerics.site_factors import SiteFactors


@dataclass(frozen=True, eq=False, repr=False)
class OnSiteEmulator(Emulator):
    """An independent GP over the calibration parameters at each site. Make one with `fit`.

    A site is a distinct row of the runs' `x`, and the emulator predicts at those sites only. Time
    and memory are linear in the sites. In the runs of one site they are cubic and quadratic.
    """

    _domain: Domain
    #: `(sites, controls)`, in natural units.
    _x: np.ndarray
    _sites: tuple[Site, ...]
    _options: SiteOptions
    _tolerance: float

    def __post_init__(self) -> None:
        domain = replace(self._domain, controls=SiteInputs(**vars(self._controls)))
        object.__setattr__(self, "_domain", domain)

    @classmethod
    def fit(
        cls,
        runs: Ensemble,
        *,
        kernel: str | None = None,
        power: float = DEFAULT_POWER,
        nugget: float | None = None,
        n_basis: int | float | None = None,
        scaling: str = "auto",
        tolerance: float = 0.02,
        random_seed: Any = None,
        progressbar: bool = True,
        executor: Any = None,
    ) -> Self:
        """Fit each site's scale, lengthscales and nugget to its own runs.

        Parameters
        ----------
        runs : Ensemble
            Several runs at each site, as from `on_site_design`. Their numbers may differ.
        kernel : {"gaussian", "matern32", "matern52", "power_exponential"}, optional
            By default the marginal likelihood picks one of the first three at each site.
        power, nugget
            As in `GPEmulator.fit`.
        n_basis, scaling
            For several outputs, as in `GPEmulator.fit`. Each site has its own basis.
        tolerance : float
            In a large calibration, a site's variance near the posterior comes from a few of its
            runs. It may err by this share of the variance plus the noise's. 0 keeps it exact.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the sites are fitted. The default is a thread for each local core.
        """
        runs = require_runs(runs)
        if not len(runs._controls):
            raise ValueError(
                "`runs` has no control inputs, so it has no sites. Give `Ensemble` its `x`, or "
                "use `GPEmulator`."
            )
        if not 0 <= tolerance < 1:
            raise ValueError(f"`tolerance` is {tolerance!r}. Give a share from 0 to below 1.")
        read_hyperparameters(runs, None, nugget)
        seed = int(fit_generator(random_seed).integers(2**32))
        options = SiteOptions(kernel_choices(kernel, power), power, nugget, n_basis, scaling, seed)
        x, sites = fit_sites(runs, options, executor=executor, progressbar=progressbar)
        return cls(runs._domain, x, sites, options, float(tolerance))

    def add_sites(self, runs: Ensemble, *, progressbar: bool = True, executor: Any = None) -> Self:
        """A new emulator that also has the sites of `runs`. Only those are fitted.

        Parameters
        ----------
        runs : Ensemble
            With the same inputs and outputs as before, and none of the sites that are here.
        progressbar, executor
            As in `fit`, whose other options are kept.
        """
        runs = conform_runs(require_runs(runs), self._domain)
        nearest, same = match_sites(runs._controls, self._x, runs._x)
        if same.any():
            known = describe_sites(runs._controls, self._x[np.unique(nearest[same])])
            raise ValueError(
                f"`runs` has sites that the emulator already has: {known}. Leave their runs out, "
                "or call `fit` on all the runs."
            )
        x, sites = fit_sites(runs, self._options, executor=executor, progressbar=progressbar)
        x, sites = np.vstack([self._x, x]), self._sites + sites
        return replace(self, _domain=runs._domain, _x=x, _sites=sites)

    @property
    def sites(self) -> pd.DataFrame:
        """The control inputs of each site."""
        return self._controls.to_frame(self._x.copy())

    def summary(self) -> pd.DataFrame:
        """Each site's GP, in the order of `sites`.

        The columns are `n_runs`, `kernel`, the GP's `sd`, its `nugget` (a share of its variance),
        its leave-one-out `rmse`, and a `lengthscale[name]` for each parameter, all in natural
        units. With several outputs there is a row for each basis vector of each site.
        """
        parameters, rows = self._domain.parameters, []
        lengthscales = [f"lengthscale[{name}]" for name in parameters.names]
        for i, site in enumerate(self._sites):
            sizes = np.sqrt(np.mean(site.basis.vectors**2, axis=0))
            for size, p in zip(sizes, site.processes, strict=True):
                own = [KERNELS[p.code], size * p.variance**0.5, p.nugget, size * p.error**0.5]
                rows.append([i, len(site.points), *own, *parameters.width / p.rates])
            if not site.processes:
                rows.append([i, len(site.points), "constant", 0, 0, 0, *parameters.width * np.inf])
        columns = ["site", "n_runs", "kernel", "sd", "nugget", "rmse", *lengthscales]
        return pd.DataFrame(rows, columns=columns).set_index("site")

    def __repr__(self) -> str:
        runs = counted(sum(len(site.points) for site in self._sites), "run")
        return f"OnSiteEmulator({counted(len(self._sites), 'site')}; {runs}; {self._domain})"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_factors"}

    @property
    def _controls(self) -> Inputs:
        return self._domain.controls or NO_INPUTS

    @cached_property
    def _factors(self) -> SiteFactors:
        return SiteFactors(
            [(p, s.points, s.weights[:, j]) for s in self._sites for j, p in enumerate(s.processes)]
        )

    def _by_site(
        self, site: np.ndarray, weights: Callable[[Conditioned, int, np.ndarray], Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Outputs at rows of known `site`, from each GP's `weights(gp, site, rows)`."""
        mean, variance = np.empty((2, len(site), len(self._sites[0].basis.mean)))
        starts, factors = np.cumsum([0, *(len(s.processes) for s in self._sites)]), self._factors

        def fill(i: int, rows: np.ndarray) -> None:
            found = [weights(factors.conditioned(j), i, rows) for j in range(*starts[i : i + 2])]
            m, v = np.reshape(found, (-1, 2, len(rows))).transpose(1, 2, 0)
            basis = self._sites[i].basis
            mean[rows] = basis.mean + m @ basis.vectors.T
            variance[rows] = v @ basis.vectors.T**2 + basis.truncation_variance

        map_tasks(fill, [(i, rows) for i, rows in enumerate(split_by(site)) if len(rows)])
        return mean, variance

    def _predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unit, site = self._domain.parameters.encode(t), locate_sites(self._controls, self._x, x)
        return self._by_site(site, lambda gp, i, rows: gp.predict(unit[rows]))

    def _run_inputs(self) -> np.ndarray:
        x = np.repeat(self._controls.encode(self._x), [len(s.points) for s in self._sites], axis=0)
        return np.hstack([x, np.vstack([site.points for site in self._sites])])

    def _leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        starts = np.cumsum([0, *(len(site.points) for site in self._sites)])
        site = np.searchsorted(starts, rows, side="right") - 1

        def weights(gp: Conditioned, i: int, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own, precision = rows[at] - starts[i], gp.inverse.T @ gp.inverse
            residual, variance = leave_out(precision, gp.alpha, fold[starts[i] : starts[i + 1]])
            return residual[own], gp.process.variance * variance[own]

        shifted, variance = self._by_site(site, weights)
        true, centre, unseen = np.empty((3, *variance.shape))
        for i, at in enumerate(split_by(site)):
            basis = self._sites[i].basis
            true[at] = self._sites[i].weights[rows[at] - starts[i]] @ basis.vectors.T + basis.mean
            centre[at], unseen[at] = basis.mean, basis.truncation_variance
        return LeftOut(true, true - (shifted - centre), variance - unseen, unseen)

    def _output_range(self) -> tuple[np.ndarray, np.ndarray]:
        bases = [site.basis for site in self._sites]
        return np.min([b.low for b in bases], axis=0), np.max([b.high for b in bases], axis=0)

    def _layout(self, points: Points, focus: Focus | None) -> Layout:
        from pmcalib.emulators.site_layout import site_layout

        matched = locate_sites(self._controls, self._x, points.x)
        return site_layout(
            self._domain, self._sites, self._factors, points, matched, focus, self._tolerance
        )
