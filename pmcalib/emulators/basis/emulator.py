"""The emulators with a GP for the weight of each principal component."""

from typing import Self

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import wrap
from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.options import fit_generator, require_count
from pmcalib.backend.runtime.types import ExecutorLike, RandomSeed
from pmcalib.data.ensemble import Ensemble
from pmcalib.emulators.basis.exact import ExactSurrogate, require_room
from pmcalib.emulators.basis.fitting import Fitting, LocalFitting
from pmcalib.emulators.basis.local import LocalSurrogate
from pmcalib.emulators.basis.surrogate import BasisSurrogate
from pmcalib.emulators.emulator import Emulator, require_runs
from pmcalib.emulators.maps.choice.options import MapOptions
from pmcalib.emulators.options import Lengthscales, kernel_choices, read_hyperparameters
from pmcalib.gp.hyperprior import Hyperprior
from pmcalib.gp.kernels import DEFAULT_POWER, KERNELS
from pmcalib.gp.neighbours import SEARCHES


class BasisEmulator[Core: BasisSurrogate](Emulator[Core]):
    """What `GPEmulator` and `LocalGPEmulator` share."""

    @property
    def n_basis(self) -> int:
        """The number of basis vectors kept."""
        return self._core.n_basis

    @property
    def kernels(self) -> tuple[str, ...]:
        """The kernel of each basis vector's GP."""
        return tuple(KERNELS[process.code] for process in self._core.processes)


class GPEmulator(BasisEmulator[ExactSurrogate]):
    """Principal components of the outputs, with an exact GP for each. Make one with `fit`.

    Time is cubic and memory quadratic in the runs. Beyond a few thousand, use `LocalGPEmulator`.
    """

    @classmethod
    @announcing("Fitting the emulator")
    def fit(
        cls,
        runs: Ensemble,
        *,
        n_basis: int | float | None = None,
        kernel: str | None = None,
        power: float = DEFAULT_POWER,
        scaling: str = "auto",
        lengthscales: Lengthscales | None = None,
        nugget: float | None = None,
        transform: str | None = "auto",
        warp: str | None = "auto",
        align: str | None = "auto",
        random_seed: RandomSeed = None,
        progressbar: bool = True,
        executor: ExecutorLike | None = None,
    ) -> Self:
        """Fit the emulator to a simulator's runs.

        Parameters
        ----------
        runs : Ensemble
        n_basis : int or float, optional
            A number of basis vectors, or the share of the variance that they must explain. By
            default, vectors are added until the rest is small beside the GPs' own error.
        kernel : {"gaussian", "matern32", "matern52", "power_exponential"}, optional
            By default the marginal likelihood picks one of the first three for each vector.
        power : float
            The exponent of the power-exponential kernel.
        scaling : {"auto", "pooled", "per_output"}
            One scale for all outputs, or one for each. "auto" pools outputs on a numeric `index`.
        lengthscales : dict or (inputs,), optional
            Fix them, in natural units: the columns of `x`, then those of `t`.
        nugget : float, optional
            Fix it, as a share of the process variance.
        transform : {"auto", "log", "sqrt", "asinh", "logit"} or None
            Emulate this function of the outputs. Results stay in natural units.
        warp : "auto" or None
            Learn a monotone stretch of each input, and a mixing of them. Fixed `lengthscales` turn
            it off.
        align : {"auto", "affine"} or None
            Shift and stretch each curve along its `index`, so that moving features line up.
            "auto" takes each of these three where it improves leave-one-out predictions, and the
            repr says what it took. With all three None, the emulator is the published one.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the vectors are fitted. The default is a thread for each local core.
        """
        checked = require_runs(runs, cls, gaps=True, noise=True)
        rng = fit_generator(random_seed)
        codes = kernel_choices(kernel, power)
        rates = read_hyperparameters(checked, lengthscales, nugget)
        require_room(len(checked), 1)
        fitting = Fitting(
            maps=MapOptions(transform, warp if rates is None else None, align),
            hyperprior=Hyperprior(codes, power, rates, nugget),
            rng=rng,
            n_basis=n_basis,
            scaling=scaling,
            executor=executor,
            progressbar=progressbar,
        )
        return wrap(cls, fitting.fit(checked))


class LocalGPEmulator(BasisEmulator[LocalSurrogate]):
    """Principal components of the outputs, with a local GP for each. Make one with `fit`.

    A prediction uses a fixed space-filling set of runs and the nearest of the others, so its cost
    hardly grows with the ensemble. `predict` takes a cheaper set of runs wherever that did about as
    well on held-out ones. `algorithm="paper"` uses the nearest runs alone, as in FlaGP (Hutchings,
    Bingham and Lawrence 2024).
    """

    @classmethod
    @announcing("Fitting the emulator")
    def fit(
        cls,
        runs: Ensemble,
        *,
        n_basis: int | float | None = None,
        kernel: str | None = None,
        n_neighbors: int = 50,
        algorithm: str = "global_local",
        n_global: int = 1000,
        search: str = "auto",
        subsets: str | None = None,
        subset_size: int = 256,
        n_subsets: int = 5,
        power: float = DEFAULT_POWER,
        scaling: str = "auto",
        center: bool = True,
        lengthscales: Lengthscales | None = None,
        nugget: float | None = None,
        transform: str | None = "auto",
        warp: str | None = "auto",
        align: str | None = "auto",
        random_seed: RandomSeed = None,
        progressbar: bool = True,
        executor: ExecutorLike | None = None,
    ) -> Self:
        """Fit the emulator to a simulator's runs. `GPEmulator.fit` describes the other options.

        Parameters
        ----------
        n_neighbors : int
            How many nearby runs each prediction uses.
        algorithm : {"global_local", "paper"}
            "paper" makes Student-t predictions from the neighbours alone. Its defaults are the
            Gaussian kernel, stratified subsets and 99% of the variance, and "auto" finds no
            transform, warp or alignment for it.
        n_global : int
            The size of the space-filling set. An ensemble this small gets an exact GP.
        search : {"auto", "exact", "approximate"}
            How `predict` finds neighbours. "approximate" is PyNNDescent, which "auto" uses where
            the exact search would take minutes. Calibration always searches exactly.
        subsets : {"stratified", "blhs"}, optional
            Take the lengthscales as medians over `n_subsets` random subsets of about `subset_size`
            runs: stratified by the response, or block Latin hypercubes. By default they are fitted
            to the space-filling set.
        center : bool
            Whether to subtract the mean run.
        """
        for name, value, known in [
            ("algorithm", algorithm, ("global_local", "paper")),
            ("search", search, SEARCHES),
            ("subsets", subsets, (None, "stratified", "blhs")),
        ]:
            if value not in known:
                raise ValueError(f"{name}={value!r} is unknown. Use one of {listing(known)}.")
        checked = require_runs(runs, cls, gaps=True, noise=True)
        rng = fit_generator(random_seed)
        paper = algorithm == "paper"
        if checked.reality and (paper or subsets):
            raise ValueError(
                "`algorithm='paper'` and `subsets` cannot take runs with `y_sd` or `reality`. "
                "Leave them out."
            )
        n_neighbors = min(require_count(n_neighbors, "n_neighbors", 3), len(checked))
        require_count(n_global, "n_global", 10)
        require_count(subset_size, "subset_size", 10)
        require_count(n_subsets, "n_subsets")
        if paper:
            kernel = kernel or "gaussian"
            subsets = subsets or "stratified"
            n_basis = 0.99 if n_basis is None else n_basis
            n_global = min(n_global, 300)
        codes = kernel_choices(kernel, power)
        rates = read_hyperparameters(checked, lengthscales, nugget)
        maps = MapOptions(transform, warp if rates is None else None, align)
        fitting = LocalFitting(
            maps=maps.only_if_named() if paper else maps,
            hyperprior=Hyperprior(codes, power, rates, nugget),
            rng=rng,
            n_basis=n_basis,
            scaling=scaling,
            center=center,
            n_fitted=n_global,
            executor=executor,
            progressbar=progressbar,
            n_neighbors=n_neighbors,
            search=search,
            paper=paper,
            subsets=subsets,
            subset_size=subset_size,
            n_subsets=n_subsets,
        )
        return wrap(cls, fitting.fit(checked))
