"""Stopping on SIGTERM or Ctrl-C."""

import contextlib
import signal
from collections.abc import Callable, Iterator
from types import FrameType

from scgw_kernel.runtime.team import Team

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
# Slurm, by default, kills a job 30 s after its SIGTERM.
PATIENCE_SECONDS = 10


class Interrupt(BaseException):
    """Not an `Exception`, so that no library's handler swallows it. It carries the signal's name."""


class OrderlyInterrupt(Interrupt):
    """Raised on all ranks at the same place, so they can still work together."""


class _State:
    is_deferring = False
    received: str | None = None


def stop_on_signals() -> None:
    for number in (*STOP_SIGNALS, signal.SIGALRM):
        signal.signal(number, _handle)


def ignore_signals() -> None:
    for number in (*STOP_SIGNALS, signal.SIGALRM):
        signal.signal(number, signal.SIG_IGN)


def _handle(number: int, _: FrameType | None) -> None:
    is_first = _State.received is None
    _State.received = _State.received or signal.Signals(number).name
    if not _State.is_deferring or number == signal.SIGALRM:
        ignore_signals()
        raise Interrupt(_State.received)
    if is_first:
        signal.alarm(PATIENCE_SECONDS)


@contextlib.contextmanager
def deferred(team: Team) -> Iterator[Callable[[], None]]:
    """Within this block a signal waits for the yielded function, for at most PATIENCE_SECONDS.

    That function stops all ranks together, with an `OrderlyInterrupt`, if the root has had a signal.
    """

    def stop_if_asked() -> None:
        if name := team.broadcast(_State.received):
            ignore_signals()
            raise OrderlyInterrupt(name)

    _State.is_deferring = True
    try:
        yield stop_if_asked
    finally:
        _State.is_deferring = False
    stop_if_asked()
