"""One stage of a stream on a thread of its own."""

import collections
import contextvars
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
_END: Any = object()


def prefetched(items: Iterable[T], depth: int = 2) -> Generator[T, None, None]:
    """The items, of which up to `depth` are made ahead. An error is raised in its turn."""
    source, context = iter(items), contextvars.copy_context()
    with ThreadPoolExecutor(1) as worker:

        def requested() -> Any:
            return worker.submit(lambda: context.run(lambda: next(source, _END)))

        pending = collections.deque(requested() for _ in range(depth))
        try:
            while (item := pending.popleft().result()) is not _END:
                pending.append(requested())
                yield item
        finally:
            worker.shutdown(cancel_futures=True)
            if isinstance(source, Generator):
                context.run(source.close)
