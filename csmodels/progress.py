"""Progress bars that appear only once some work has been running for a while."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")

DELAY_SECONDS = 2.0


def progress_bar(total: int | None, is_shown: bool, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(total=total, disable=not is_shown, **options)


class Task:
    """Its outermost loop of the moment has the bar, and each pass over the rows is such a loop."""

    def __init__(self, label: str, is_shown: bool) -> None:
        self._label, self._is_shown, self._started = label, is_shown, time.monotonic()
        self._loops, self._is_in_loop = 0, False
        self._bar: Any = None
        self._place = self._shown_place = (label, 0, 0)

    def over(self, items: Iterable[Item], total: int, label: str = "") -> Iterator[Item]:
        is_outermost = not self._is_in_loop
        if is_outermost:
            self._is_in_loop, self._loops = True, self._loops + 1
            label = label or self._label + f", pass {self._loops}" * (self._loops > 1)
            self._place = label, total, 0
        try:
            for done, item in enumerate(items):
                if is_outermost:
                    self._place = label, total, done
                if time.monotonic() - self._started >= DELAY_SECONDS:
                    self._show()
                yield item
        finally:
            self._is_in_loop = not is_outermost and self._is_in_loop

    def begin(self, label: str, total: int) -> None:
        if not self._is_in_loop:
            self._place, self._started = (label, total, 0), time.monotonic() - DELAY_SECONDS
            self._show()

    def _show(self) -> None:
        if not self._is_shown:
            return
        label, total, done = self._place
        if self._bar is None:
            self._bar = progress_bar(total, True, desc=label, leave=False)
        elif (label, total) != self._shown_place[:2] or done < self._bar.n:
            self._bar.set_description_str(label, refresh=False)
            self._bar.reset(total)
        self._shown_place = self._place
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


_current: ContextVar[Task | None] = ContextVar("task", default=None)


@contextmanager
def task(label: str, is_shown: bool) -> Iterator[None]:
    """Inside another task, this does nothing."""
    if _current.get() is not None:
        yield
        return
    own = Task(label, is_shown)
    token = _current.set(own)
    try:
        yield
    finally:
        _current.reset(token)
        own.close()


def tracked(items: Iterable[Item], total: int, label: str = "") -> Iterator[Item]:
    """Count these as steps of the current task, if there is one."""
    current = _current.get()
    return iter(items) if current is None or total < 2 else current.over(items, total, label)


def announce(label: str, total: int) -> None:
    """Show a bar at once, for work in other processes that may be slow to send anything back."""
    if (current := _current.get()) is not None:
        current.begin(label, total)


def tracked_later(items: Iterable[Item], total: int, label: str, is_shown: bool) -> Iterator[Item]:
    """For a lazy result, which may be worked out after its task has ended."""
    own = Task(label, is_shown)
    try:
        yield from (_current.get() or own).over(items, total)
    finally:
        own.close()
