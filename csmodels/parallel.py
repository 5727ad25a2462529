"""Workers. Their library is imported only when work is sent out."""

from collections.abc import Callable, Iterator
from typing import TypeVar

Task = TypeVar("Task")
Done = TypeVar("Done")


def each(function: Callable[[Task], Done], tasks: list[Task], n_jobs: int | None) -> Iterator[Done]:
    """Yield the results in order, as they finish."""
    from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

    try:
        workers, size = Parallel(n_jobs=n_jobs, return_as="generator"), max(len(tasks), 1)
    except ValueError:
        # The multiprocessing backend returns only whole lists, and cannot send a local function.
        function = wrap_non_picklable_objects(function, keep_wrapper=False)
        workers, size = Parallel(n_jobs=n_jobs), 8 * effective_n_jobs(n_jobs)
    for first in range(0, len(tasks), size):
        yield from workers(delayed(function)(task) for task in tasks[first : first + size])
