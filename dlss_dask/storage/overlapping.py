"""Sends requests side by side, to hide an object store's lag."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

AT_ONCE = 16

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def overlapped(
    request: Callable[[Item], Answer], items: Iterable[Item], at_once: int = AT_ONCE
) -> Iterator[Answer]:
    """The answers in order. At most `at_once` are under way or waiting to be taken."""
    items = list(items)
    if min(at_once, len(items)) < 2:
        yield from map(request, items)
        return
    sent: deque[Future[Answer]] = deque()
    with ThreadPoolExecutor(at_once) as pool:
        for item in items:
            if len(sent) == at_once:
                yield sent.popleft().result()
            sent.append(pool.submit(request, item))
        while sent:
            yield sent.popleft().result()
