"""Keeps what takes long to work out, for as long as it is likely to be asked for again."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, Self, TypeVar

Value = TypeVar("Value")

_MOST_SITES_KEPT = 5000
"""For more, the memory counts for more than the time."""


class Recent(Generic[Value]):
    """The latest few values, by key. Nobody may change them. A saved run leaves them out, and makes them again."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._values: dict[Hashable, Value] = {}

    @classmethod
    def if_few(cls, sites: int, count: int) -> Self:
        """For values that grow with the number of sites, and are worth keeping only for a district."""
        return cls(count if sites <= _MOST_SITES_KEPT else 0)

    def of(self, key: Hashable, make: Callable[[], Value]) -> Value:
        if not self._count:
            return make()
        if key not in self._values:
            if len(self._values) == self._count:  # First, so that no more than that are ever held.
                del self._values[next(iter(self._values))]
            self._values[key] = make()
        return self._values[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self._count,)
