"""A cache for computations that several responses have in common."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Result = TypeVar("Result")


class ResultCache:
    """Memoises results by key. With `keeps=False`, as for a single response, it stores nothing."""

    def __init__(self, *, keeps: bool) -> None:
        self._cache: dict[Hashable, Any] | None = {} if keeps else None

    @property
    def keeps(self) -> bool:
        return self._cache is not None

    def once(
        self,
        key: Hashable,
        work: Callable[[], Result],
        serves: Callable[[Result], bool] = lambda _: True,
    ) -> Result:
        """The result cached under `key` if `serves` accepts it, and otherwise that of `work()`."""
        if self._cache is None:
            return work()
        if key not in self._cache or not serves(self._cache[key]):
            self._cache[key] = work()
        result: Result = self._cache[key]
        return result


NO_CACHE = ResultCache(keeps=False)
