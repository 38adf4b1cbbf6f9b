"""Work that several responses have in common, which the first does for all."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Result = TypeVar("Result")


class Shared:
    """Keeps results by key. With one response there is no use in that, and it keeps nothing."""

    def __init__(self, *, keeps: bool) -> None:
        self._known: dict[Hashable, Any] | None = {} if keeps else None

    @property
    def keeps(self) -> bool:
        return self._known is not None

    def once(
        self,
        key: Hashable,
        work: Callable[[], Result],
        serves: Callable[[Result], bool] = lambda _: True,
    ) -> Result:
        """The result of `work`, unless an earlier one `serves`."""
        if self._known is None:
            return work()
        if key not in self._known or not serves(self._known[key]):
            self._known[key] = work()
        result: Result = self._known[key]
        return result


UNSHARED = Shared(keeps=False)
