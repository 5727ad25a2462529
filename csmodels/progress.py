"""Progress bars that appear only once some work has been running for a while."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")

DELAY_SECONDS = 2.0


@cache
def _bar_class() -> Any:
    from tqdm import tqdm

    # tqdm would otherwise start a thread that outlives the work.
    return type("Bar", (tqdm,), {"monitor_interval": 0})


def progress_bar(total: int | None, is_shown: bool, **options: Any) -> Any:
    return _bar_class()(total=total, disable=not is_shown, **options)


class _Task:
    """Its outermost counted loop has a bar. Outside any, it shows only how long it has run."""

    def __init__(self, label: str, is_shown: bool) -> None:
        self.label, self.is_shown, self._started = label, is_shown, time.monotonic()
        self._bar: Any = None
        self._is_counting = False

    def _open(self, label: str, total: int | None, is_immediate: bool = False) -> None:
        self.close()
        waited = time.monotonic() - self._started
        self._bar = progress_bar(
            total,
            True,
            desc=label,
            leave=False,
            miniters=0,
            delay=0 if is_immediate else max(DELAY_SECONDS - waited, 0),
            bar_format="{desc}: {elapsed}" if total is None else None,
        )

    def ticking(self, items: Iterable[Item]) -> Iterator[Item]:
        for item in items:
            if self._bar is None:
                self._open(self.label, None)
            self._bar.update(0)
            yield item

    def counting(
        self, items: Iterable[Item], total: int, label: str, is_immediate: bool
    ) -> Iterator[Item]:
        if self._is_counting:
            yield from self.ticking(items)
            return
        self._is_counting = True
        self._open(label, total, is_immediate)
        try:
            for item in items:
                yield item
                self._bar.update(1)
        finally:
            self._is_counting = False
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


_current: ContextVar[_Task | None] = ContextVar("task", default=None)


@contextmanager
def task(label: str, is_shown: bool) -> Iterator[None]:
    """Name some work that may be slow. Inside another task, this does nothing."""
    if _current.get() is not None:
        yield
        return
    started = _Task(label, is_shown)
    token = _current.set(started)
    try:
        yield
    finally:
        _current.reset(token)
        started.close()


def tracked(
    items: Iterable[Item], total: int, label: str = "", is_immediate: bool = False
) -> Iterator[Item]:
    """Show the current task's progress through these, if there is a task.

    With a `label` they are counted towards `total`. Without one they only keep the clock running,
    which suits a pass over the rows, as a search makes any number of those. `is_immediate` is for
    work in other processes, which may be slow to send anything back.
    """
    current = _current.get()
    if current is None or not current.is_shown or total < 2:
        return iter(items)
    return current.counting(items, total, label, is_immediate) if label else current.ticking(items)


def tracked_later(items: Iterable[Item], total: int, label: str, is_shown: bool) -> Iterator[Item]:
    """For a lazy result, which may be worked out after its task has ended."""
    current = _current.get() or _Task(label, is_shown)
    if not current.is_shown or total < 2:
        return iter(items)
    return current.counting(items, total, label, is_immediate=False)
