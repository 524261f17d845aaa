"""What lets a function that fits in one call, as `structural` does, stand in for `build_model`."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar

_OPTIONS: ContextVar[dict[str, Any] | None] = ContextVar("options", default=None)


class OneCallFit:
    """The base class of finished fits. They are stored and pickled without their PyMC model."""

    kinds: ClassVar[dict[str, type["OneCallFit"]]] = {}  # the subclasses, by their stored names

    def __init_subclass__(cls) -> None:
        cls.kinds[cls.__name__] = cls

    @property
    def model(self) -> Any:
        raise NotImplementedError

    def stored_parts(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def from_stored_parts(cls, parts: dict[str, Any]) -> "OneCallFit":
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_stored_parts, (self.stored_parts(),)


def worker_options() -> dict[str, Any]:
    """The seed and the sampler's options that `fit_many` has for the present series, if any."""
    return dict(_OPTIONS.get() or {})


@contextmanager
def with_worker_options(options: dict[str, Any]) -> Iterator[None]:
    """Offer these options to the one-call fits inside the block."""
    token = _OPTIONS.set(options)
    try:
        yield
    finally:
        _OPTIONS.reset(token)
