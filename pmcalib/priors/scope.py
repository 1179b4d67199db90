"""One source's share of a model's priors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pmcalib.priors.book import Priors

type Dims = Mapping[str, Sequence[Any]] | None


class Scope(Priors):
    """Declares variables as `source::name`. A prior under the bare name serves every source."""

    def __init__(self, whole: Priors, source: str, values: Mapping[str, Any]) -> None:
        self._whole, self._prefix = whole, f"{source}::"
        self.model, self.values = whole.model, dict(values)

    @property
    def is_pilot(self) -> bool:
        return self._whole.is_pilot

    def given(self, name: str) -> Any:
        own, common = self._whole.given(self._prefix + name), self._whole.given(name)
        return common if own is None else own

    def sample(self, name: str, dist: Any, *, dims: Dims = None) -> Any:
        return self._whole.sample(self._prefix + name, dist, dims=self._own(dims))

    def create(
        self,
        name: str,
        prior: Any,
        default: Callable[[], Any],
        *,
        dims: Dims = None,
        label: str | None = None,
    ) -> Any:
        name = self._prefix + name
        return self._whole.create(name, prior, default, dims=self._own(dims), label=label)

    def record(self, name: str, value: Any, *, dims: Dims = None) -> Any:
        self.values[name] = self._whole.record(self._prefix + name, value, dims=self._own(dims))
        return self.values[name]

    def involves_user(self, prior: Any) -> bool:
        return self._whole.involves_user(prior)

    def dimension(self, name: str, labels: Sequence[Any]) -> str:
        try:
            return self._whole.dimension(name, labels)
        except ValueError:  # another source has other labels
            return self._whole.dimension(self._prefix + name, labels)

    def _own(self, dims: Dims) -> Dims:
        return dims and {self.dimension(dim, labels): labels for dim, labels in dims.items()}
