"""Stopping on SIGTERM or Ctrl-C."""

import contextlib
import signal
from collections.abc import Iterator
from types import FrameType

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
# Slurm, by default, kills a job 30 s after its SIGTERM.
PATIENCE_SECONDS = 10


class Interrupt(BaseException):
    """Not an `Exception`, so that no library's handler swallows it. It carries the signal's name."""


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
        _interrupt()
    if is_first:
        signal.alarm(PATIENCE_SECONDS)


def _interrupt() -> None:
    ignore_signals()
    raise Interrupt(_State.received)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Let this block finish before a signal takes effect, if it can within PATIENCE_SECONDS."""
    _State.is_deferring = True
    try:
        yield
    finally:
        _State.is_deferring = False
    if _State.received:
        _interrupt()
