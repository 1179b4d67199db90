"""On-site surrogates (Huang, Gramacy, Binois and Libraschi)."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import wrap
from pmcalib.backend.runtime.options import fit_generator
from pmcalib.backend.runtime.types import ExecutorLike, RandomSeed
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.more_runs import conform_runs
from pmcalib.data.sites import describe_sites, match_sites
from pmcalib.emulators.emulator import Emulator, require_runs
from pmcalib.emulators.maps.choice.options import MapOptions
from pmcalib.emulators.on_site.site import SiteOptions, fit_sites
from pmcalib.emulators.on_site.surrogate import OnSiteSurrogate
from pmcalib.emulators.options import kernel_choices, read_hyperparameters
from pmcalib.gp.kernels import DEFAULT_POWER, KERNELS


class OnSiteEmulator(Emulator[OnSiteSurrogate]):
    """An independent GP over the calibration parameters at each site. Make one with `fit`.

    A site is a distinct row of the runs' `x`, and the emulator predicts at those sites only. Time
    and memory are linear in the sites. In the runs of one site they are cubic and quadratic.
    """

    @classmethod
    @announcing("Fitting the emulator")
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
        transform: str | None = "auto",
        warp: str | None = "auto",
        align: str | None = "auto",
        random_seed: RandomSeed = None,
        progressbar: bool = True,
        executor: ExecutorLike | None = None,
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
            runs, and may err by about this share of the variance plus the noise's. The means there
            may come from polynomials, which together err by this many sds. 0 keeps all exact.
        transform, warp, align
            As in `GPEmulator.fit`, but each site makes its own choice. This emulator never aligns.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the sites are fitted. The default is a thread for each local core.
        """
        checked = require_runs(runs, cls)
        if not len(checked.controls):
            raise ValueError(
                "`runs` has no control inputs, so it has no sites. Give `Ensemble` its `x`, or "
                "use `GPEmulator`."
            )
        if not 0 <= tolerance < 1:
            raise ValueError(f"`tolerance` is {tolerance!r}. Give a share from 0 to below 1.")
        read_hyperparameters(checked, None, nugget)
        seed = int(fit_generator(random_seed).integers(2**32))
        wanted = MapOptions(transform, warp, align).without("`OnSiteEmulator`", "align")
        codes = kernel_choices(kernel, power)
        options = SiteOptions(codes, power, nugget, n_basis, scaling, seed, wanted.transform, warp)
        x, sites = fit_sites(checked, options, executor=executor, progressbar=progressbar)
        fitted = OnSiteSurrogate(checked.domain, x, sites, options, float(tolerance))
        return wrap(cls, fitted)

    @announcing("Fitting the new sites")
    def add_sites(
        self, runs: Ensemble, *, progressbar: bool = True, executor: ExecutorLike | None = None
    ) -> Self:
        """A new emulator that also has the sites of `runs`. Only those are fitted.

        Parameters
        ----------
        runs : Ensemble
            With the same inputs and outputs as before, and none of the sites that are here.
        progressbar, executor
            As in `fit`, whose other options are kept.
        """
        old = self._core
        new = conform_runs(require_runs(runs, type(self)), old.domain)
        nearest, same = match_sites(new.controls, old.x, new.x)
        if same.any():
            known = describe_sites(new.controls, old.x[np.unique(nearest[same])])
            raise ValueError(
                f"`runs` has sites that the emulator already has: {known}. Leave their runs out, "
                "or call `fit` on all the runs."
            )
        x, sites = fit_sites(new, old.options, executor=executor, progressbar=progressbar)
        x = np.vstack([old.x, x])
        sites = old.sites + sites
        return wrap(type(self), replace(old, domain=new.domain, x=x, sites=sites))

    @property
    def sites(self) -> pd.DataFrame:
        """The control inputs of each site."""
        return self._core.controls.to_frame(self._core.x.copy())

    def summary(self) -> pd.DataFrame:
        """Each site's GP, in the order of `sites`.

        The columns are `n_runs`, `kernel`, the GP's `sd`, its `nugget` (a share of its variance),
        its leave-one-out `rmse`, and a `lengthscale[name]` for each parameter, all in natural
        units unless the site has `maps`, which then lie between. With several outputs there is a
        row for each basis vector of each site.
        """
        parameters = self._core.domain.parameters
        rows = []
        lengthscales = [f"lengthscale[{name}]" for name in parameters.names]
        for i, site in enumerate(self._core.sites):
            sizes = np.sqrt(np.mean(site.basis.vectors**2, axis=0))
            for size, p in zip(sizes, site.processes, strict=True):
                fitted = [KERNELS[p.code], size * p.variance**0.5, p.nugget, size * p.error**0.5]
                rows.append([i, len(site.points), *fitted, *parameters.width / p.rates])
            if not site.processes:
                rows.append([i, len(site.points), "constant", 0, 0, 0, *parameters.width * np.inf])
        columns = ["site", "n_runs", "kernel", "sd", "nugget", "rmse", *lengthscales]
        table = pd.DataFrame(rows, columns=columns).set_index("site")
        maps = np.array(["; ".join(phrases) for phrases in self._core.describe_maps()])
        return table.assign(maps=maps[table.index])
