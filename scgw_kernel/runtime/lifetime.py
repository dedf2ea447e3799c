"""What a run changes in its process is put back when the run ends, since the process may be a user's notebook."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

_clean_up: contextvars.ContextVar[contextlib.ExitStack | None] = contextvars.ContextVar("clean-up", default=None)


@contextlib.contextmanager
def one_run() -> Iterator[None]:
    """On leaving this block, however that happens, all that was given to `at_end` is called, the latest first."""
    with contextlib.ExitStack() as stack:
        stack.callback(_clean_up.reset, _clean_up.set(stack))
        yield


def at_end(undo: Callable[[], object]) -> None:
    """Call this from the run's own thread, and not from a lane. Outside `one_run`, the change lasts."""
    if (stack := _clean_up.get()) is not None:
        stack.callback(undo)
