"""One source's share of a model's priors."""

from collections.abc import Callable, Mapping

from pmcalib.backend.runtime.types import Labels, Prior, Tensor, Value
from pmcalib.inference.start import Start
from pmcalib.priors.declaration import Dims, Priors


class Scope(Priors):
    """Declares variables as `source::name`. A prior under the bare name serves every source."""

    def __init__(self, whole: Priors, source: str, values: Mapping[str, Value]) -> None:
        self._whole = whole
        self._prefix = f"{source}::"
        self.model = whole.model
        self.values = dict(values)
        self.is_scratch = whole.is_scratch

    def given(self, name: str) -> Prior | None:
        specific = self._whole.given(self._prefix + name)
        common = self._whole.given(name)
        return common if specific is None else specific

    def sample(
        self, name: str, dist: Tensor, *, dims: Dims = None, start: Start | None = None
    ) -> Tensor:
        return self._whole.sample(self._prefix + name, dist, dims=self._register(dims), start=start)

    def create(
        self,
        name: str,
        prior: Prior | None,
        default: Callable[[], Prior],
        *,
        dims: Dims = None,
        label: str | None = None,
    ) -> Value:
        name = self._prefix + name
        return self._whole.create(name, prior, default, dims=self._register(dims), label=label)

    def record(self, name: str, value: Value, *, dims: Dims = None) -> Value:
        self.values[name] = self._whole.record(
            self._prefix + name, value, dims=self._register(dims)
        )
        return self.values[name]

    def involves_user(self, prior: object) -> bool:
        return self._whole.involves_user(prior)

    def dimension(self, name: str, labels: Labels) -> str:
        try:
            return self._whole.dimension(name, labels)
        except ValueError:  # another source has other labels
            return self._whole.dimension(self._prefix + name, labels)

    def _register(self, dims: Dims) -> Dims:
        return dims and {self.dimension(dim, labels): labels for dim, labels in dims.items()}
