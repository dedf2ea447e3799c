"""Running work chains in this program, so that an interrupt ends them and their jobs."""

import asyncio
import contextlib
import signal
import time
from typing import Any, Self

from aiida.engine import Process, Runner
from aiida.manage import get_manager
from plumpy import KilledError, KillInterruption

POLL_SECONDS = 0.2
# A remote scheduler is reached only after its transport's safe interval.
KILL_SECONDS = 60.0


class LocalRuns(Runner):
    """A runner that knows all its processes. AiiDA's own reaches a work chain's children only through a broker.

    In a `with` block, SIGINT and SIGTERM make `sleep` raise KeyboardInterrupt. Leaving it kills what still runs.
    """

    def __init__(self) -> None:
        manager = get_manager()
        shared = manager.get_runner()
        super().__init__(
            poll_interval=manager.get_option("runner.poll.interval"),
            loop=shared.loop,
            communicator=shared.communicator,
            persister=shared.persister,
        )
        self._processes: list[Process] = []
        self._is_interrupted = False

    def __enter__(self) -> Self:
        self._handlers = {number: signal.signal(number, self._interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: Any) -> None:
        """The loop stays open, since the manager's runner shares it."""
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self._unfinished():
            self.run_until_complete(self._kill_all())

    def instantiate_process(self, process: Any, **inputs: Any) -> Process:
        instance: Process = super().instantiate_process(process, **inputs)
        self._processes = [*self._unfinished(), instance]
        return instance

    def sleep(self, seconds: float) -> None:
        """Meanwhile, the processes go on."""
        self.run_until_complete(asyncio.sleep(seconds))
        if self._is_interrupted:
            raise KeyboardInterrupt

    def _interrupt(self, *_: Any) -> None:
        """This raises nothing itself, as it may be called in the midst of a work chain's step."""
        self._is_interrupted = True

    def _unfinished(self) -> list[Process]:
        return [process for process in self._processes if not process.has_terminated()]

    async def _kill_all(self) -> None:
        """Callers go first: one that saw its child killed would end with an error code, or start another."""
        self._controller = None  # or each work chain would ask its children too, even the finished ones
        self.loop.set_exception_handler(_unless_killed)
        deadline, asked = time.monotonic() + KILL_SECONDS, set()
        while (unfinished := self._unfinished()) and time.monotonic() < deadline:
            for process in unfinished:
                caller = process.node.caller
                if process.pid not in asked and (caller is None or caller.is_terminated):
                    # AiiDA cannot interrupt a job whose task has just ended. That one is asked again.
                    with contextlib.suppress(asyncio.InvalidStateError):
                        process.kill(msg_text="The command was interrupted")
                        asked.add(process.pid)
            await asyncio.sleep(POLL_SECONDS)


def _unless_killed(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """A kill leaves futures behind that nothing awaits, and asyncio would print a traceback for each."""
    if not isinstance(context.get("exception"), KilledError | KillInterruption):
        loop.default_exception_handler(context)
