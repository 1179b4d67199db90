"""From what an emulator's GPs predict to the simulator's outputs."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pmcalib.backend.runtime.messages import counted, listing
from pmcalib.backend.runtime.records import Key, saved_as
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.data.tables.inputs import NO_INPUTS
from pmcalib.emulators.many_sites.knots import has_many_sites
from pmcalib.emulators.maps.alignment import Alignment
from pmcalib.emulators.maps.error_scale import ErrorScale
from pmcalib.emulators.maps.scatter import Scatter
from pmcalib.emulators.maps.transform import Transform
from pmcalib.emulators.source import PosteriorRegion, Surrogate
from pmcalib.gp.leave_out import LeftOut
from pmcalib.likelihood.layout import Layout


@saved_as(
    extremes="extremes",
    limits="limits",
    transform="transform",
    alignment="alignment",
    scale="scale",
    gaps=Key("gaps", since=3),
    filled=Key("filled", since=3),
    noise=Key("noise", since=3),
    reality=Key("reality", since=3),
)
@dataclass(frozen=True, eq=False)
class OutputMaps:
    """What lies between the GPs and the outputs. The default is nothing.

    Attributes
    ----------
    extremes, limits : (outputs, 2) or None
        The least and greatest value in the runs, and that a prediction may take.
    gaps : Scatter or None
        The error that comes from the values which were filled into the runs' gaps.
    filled : (values,) int or None
        Where those stand among the stored runs' outputs, flattened.
    noise : Scatter or None
        That of one run of a stochastic simulator. It is predicted only if `reality` is "run".
    """

    extremes: np.ndarray | None = None
    limits: np.ndarray | None = None
    transform: Transform | None = None
    alignment: Alignment | None = None
    scale: ErrorScale | None = None
    gaps: Scatter | None = None
    filled: np.ndarray | None = None
    noise: Scatter | None = None
    reality: str | None = None

    @property
    def scatters(self) -> list[Scatter]:
        """The errors that a prediction has beside those of the GPs."""
        noise = self.noise if self.reality == "run" else None
        return [scatter for scatter in (self.gaps, noise) if scatter is not None]

    @property
    def is_linear(self) -> bool:
        """Whether the loadings stay fixed, which is the likelihood's fast case."""
        return not (self.transform or self.alignment or self.scale or self.scatters)

    def backward(
        self, queries: np.ndarray, mean: np.ndarray, *variances: np.ndarray
    ) -> list[np.ndarray]:
        """The outputs at the GPs' `mean`, and each variance there to first order.

        The first variance also gets the `scatters`.
        """
        if self.alignment:
            mean, *variances = self.alignment.backward(mean, *variances)  # type: ignore[assignment]
        if variances and self.scatters:
            scattered = sum(scatter.variance(queries) for scatter in self.scatters)
            variances = (variances[0] + scattered, *variances[1:])
        factor = 1.0 if self.scale is None else self.scale(queries)[:, None]
        if self.transform:
            mean, slope = self.transform.backward(mean)
            factor = factor * slope**2
        results = [mean, *(v if self.is_linear else factor * v for v in variances)]
        if self.limits is not None:
            results[0] = np.clip(mean, *self.limits.T)
            if variances:  # the GPs may be right that the simulator crosses the limit
                results[1] = results[1] + (mean - results[0]) ** 2
        return results

    def layout(
        self,
        domain: Domain,
        points: Points,
        inner: Callable[[Points], Layout],
        region: PosteriorRegion | None = None,
    ) -> Layout:
        """The layout at `points`, given a function that lays out the GPs, and their region."""
        from pmcalib.emulators.maps.frozen_loadings import can_freeze, frozen
        from pmcalib.emulators.maps.layout import Nodes, error_gains, transformed

        if self.is_linear:
            layout = inner(points)
        else:
            nodes = Nodes(domain, points)
            transform = self.transform or Transform.plain(int(nodes.output.max()) + 1)
            gains_at = partial(error_gains, self.scale, domain)
            layout = inner(nodes.points)
            for scatter in self.scatters:
                is_noise = scatter is self.noise
                layout = scatter.add_to(
                    layout, domain, nodes.points, nodes.output, is_noise=is_noise
                )
            transform = transform.take(nodes.output)
            if region is not None and can_freeze(layout, nodes.points, region):
                layout = frozen(layout, nodes, transform, gains_at, region)
            else:
                layout = transformed(layout, nodes, transform, gains_at(points))
        if self.limits is None:
            return layout
        return replace(layout, limits=points.from_outputs(domain.index) @ self.limits)

    def describe(self, domain: Domain) -> list[str]:
        """A phrase for each thing that was chosen."""
        words = [f"{self.transform} outputs"] if self.transform else []
        if self.alignment:
            words.append("aligned curves")
        warp = domain.warp
        if warp is not None:
            names = (*(domain.controls or NO_INPUTS).encoded_names, *domain.parameters.names)
            bent = [name for name, a in zip(names[-len(warp) :], warp.bends, strict=True) if a]
            if bent:
                words.append(f"warped {listing(bent, most=4)}")
            if warp.mixes:
                words.append("mixed inputs")
        if self.scale:
            words.append("local error")
        if self.filled is not None:
            words.append(f"{counted(len(self.filled), 'value')} filled in")
        if self.noise:
            noise = "varying run noise" if self.noise.level else "run noise"
            words.append(f"{noise}, reality={self.reality!r}")
        return words


NO_MAPS = OutputMaps()


class MappedSurrogate(Surrogate):
    """A surrogate whose GPs see `domain.place` of the inputs, and reach the outputs by `maps`.

    A subclass writes the `latent_` methods, in the terms of its GPs.
    """

    maps: OutputMaps

    @abstractmethod
    def latent_predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def latent_leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut: ...

    @abstractmethod
    def latent_layout(self, points: Points, region: PosteriorRegion | None) -> Layout: ...

    @abstractmethod
    def latent_inputs(self) -> np.ndarray: ...

    @abstractmethod
    def latent_range(self) -> tuple[np.ndarray, np.ndarray]: ...

    @property
    def identity(self) -> str:
        return f"{self.kind} of the mean" if self.maps.reality == "mean" else self.kind

    def predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.maps.backward(self.domain.place(x, t), *self.latent_predict(x, t))
        return mean, variance

    def leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        left = self.latent_leave_out(rows, fold)
        queries = self.latent_inputs()[rows]
        maps = replace(self.maps, reality=None)  # each run's own noise is in the variance already
        named = {"variance": left.variance, "unseen": left.unseen, "noise": left.noise}
        given = {name: variance for name, variance in named.items() if variance is not None}
        [true] = maps.backward(queries, left.true)
        mean, *variances = maps.backward(queries, left.mean, *given.values())
        left = LeftOut(true, mean, **dict(zip(given, variances, strict=True)))
        if maps.filled is None:
            return left
        places = rows[:, None] * true.shape[1] + np.arange(true.shape[1])
        return left._replace(filled=np.isin(places, maps.filled))

    def predict_mean(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        maps = replace(self.maps, reality=None)
        mean, variance = maps.backward(self.domain.place(x, t), *self.latent_predict(x, t))
        return mean, variance

    def run_noise(self, x: np.ndarray, t: np.ndarray, mean: np.ndarray) -> np.ndarray | None:
        noise = self.maps.noise
        transform = self.maps.transform
        if noise is None:
            return None
        slope: np.ndarray | float = 1.0
        if transform is not None:
            with np.errstate(all="ignore"):  # a mean at its limit has no noise
                slope = np.nan_to_num(transform.backward(transform.forward(mean))[1])
        return noise.variance(self.domain.place(x, t)) * slope**2

    def run_inputs(self) -> np.ndarray:
        return self.domain.unplace(self.latent_inputs())

    def output_range(self) -> tuple[np.ndarray, np.ndarray]:
        extremes = self.maps.extremes
        return self.latent_range() if extremes is None else (extremes[:, 0], extremes[:, 1])

    def layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        if region is not None:
            _, region = self.latent_region(points, region)
        inner = partial(self.latent_layout, region=region)
        return self.maps.layout(self.domain, points, inner, region)

    def exact_layout(self, points: Points) -> Layout:
        if has_many_sites(points, None):
            return super().exact_layout(points)

        def inner(nodes: Points) -> Layout:
            return self.latent_layout(nodes, PosteriorRegion.exact(self.domain, nodes))

        return self.maps.layout(self.domain, points, inner)

    def latent_region(
        self, points: Points, region: PosteriorRegion
    ) -> tuple[Points, PosteriorRegion]:
        """The points at which `layout` takes the GPs, with the noise's precision in their terms."""
        from pmcalib.emulators.maps.layout import Nodes

        if self.maps.is_linear:
            return points, region
        nodes = Nodes(self.domain, points)
        precision = region.precision @ nodes.read
        if self.maps.transform:
            theta = region.theta[:1].repeat(points.n_sites, axis=0)
            mean = self.latent_predict(points.x, theta)[0]
            mean = self.maps.alignment.backward(mean)[0] if self.maps.alignment else mean
            precision *= self.maps.transform.backward(mean)[1][nodes.points.site, nodes.output] ** 2
        return nodes.points, replace(region, precision=precision)
