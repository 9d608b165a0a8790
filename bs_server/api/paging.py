"""`?offset=&limit=` on every list."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice
from typing import Annotated, TypeVar

from fastapi import Depends, Query

Item = TypeVar("Item")


@dataclass(frozen=True)
class _Window:
    offset: int
    limit: int

    def of(self, items: Collection[Item]) -> list[Item]:
        return list(islice(items, self.offset, self.offset + self.limit))


async def _window(
    offset: Annotated[int, Query(ge=0, le=2**31)] = 0,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> _Window:
    return _Window(offset, limit)


Paging = Annotated[_Window, Depends(_window)]
