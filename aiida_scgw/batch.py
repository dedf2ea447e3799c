"""Running one workflow on many structures, a few at a time. A group holds the work chains, and is the only state."""

import hashlib
import json
import socket
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import psutil
from aiida import engine, orm
from aiida.engine import ProcessBuilder

from aiida_scgw.inputs import kernel_settings
from aiida_scgw.local_runs import LocalRuns
from aiida_scgw.queries.batches import BATCH_KEY, BATCH_REFUSALS
from aiida_scgw.queries.wording import checks_behind, flagged

POLL_SECONDS = 1.0
# In a work chain's extras: the program that runs it, if that is not the daemon.
OWNER = "scgw_batch_owner"


def key_of(builder: ProcessBuilder) -> str:
    """The same for the same source, workflow and physics, whatever the code and the resources."""
    physics = kernel_settings(builder.structure, builder.parameters.get_dict()).understood()
    del physics["runtime"]
    if not physics["structure"].get("charge"):  # so that the keys in a group from before `charge` still match
        physics["structure"].pop("charge", None)
    ports = {name: getattr(node, "value", None) for name, node in builder.items() if isinstance(node, orm.BaseType)}
    ports |= {name: node.get_list() for name, node in builder.items() if isinstance(node, orm.List)}
    text = json.dumps([builder.metadata.label, builder.process_class.__name__, physics, ports], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _identity(pid: int | None = None) -> list[Any]:
    process = psutil.Process(pid)
    return [socket.gethostname(), process.pid, round(process.create_time())]


def _is_running(node: orm.ProcessNode) -> bool:
    """A work chain whose program was killed says for ever that it is waiting."""
    owner = node.base.extras.get(OWNER, None)
    if node.is_terminated or owner is None or owner[0] != socket.gethostname():
        return not node.is_terminated
    try:
        return abs(_identity(owner[1])[2] - owner[2]) <= 1
    except psutil.Error:
        return False


class Batch:
    def __init__(self, group: orm.Group, limit: int, uses_daemon: bool, report: Callable[[str], None]) -> None:
        self._group, self._limit, self._uses_daemon, self._report = group, limit, uses_daemon, report
        chains = sorted((node for node in group.nodes if BATCH_KEY in node.base.extras.all), key=lambda node: node.pk)
        self._latest = {node.base.extras.get(BATCH_KEY): node for node in chains}
        self._running = list(filter(_is_running, chains))
        self._origins: dict[str, str] = {}

    def is_missing(self, builder: ProcessBuilder, retry_failed: bool) -> bool:
        """A run that ended with an error code would do so again. One that was killed or interrupted is missing."""
        node = self._latest.get(key_of(builder))
        if node is None or not (node.is_finished or _is_running(node)):
            return True
        return retry_failed and node.is_failed

    def has_succeeded(self, builder: ProcessBuilder) -> bool:
        node = self._latest.get(key_of(builder))
        return node is not None and node.is_finished_ok

    def begin_with(self, sources: Mapping[str, str]) -> None:
        """Take the paths or UUIDs of the sources by name. Their refusals are dropped, to be judged again.

        Of the others, those stay whose file is still there, as in another folder that fills this group.
        """
        self._origins = {name: str(Path(own).resolve()) if Path(own).exists() else own for name, own in sources.items()}
        refusals = self._group.base.extras.get(BATCH_REFUSALS, [])
        kept = [own for own in refusals if own[0] not in sources and len(own) > 2 and Path(own[2]).exists()]
        self._group.base.extras.set(BATCH_REFUSALS, kept)

    def refuse(self, source: str, reason: str) -> None:
        refusals = self._group.base.extras.get(BATCH_REFUSALS, [])
        self._group.base.extras.set(BATCH_REFUSALS, [*refusals, [source, reason, self._origins[source]]])
        self._report(f"{source}: refused: {reason}")

    def run(self, builders: Iterable[ProcessBuilder]) -> None:
        """Returns when all have ended. An interrupt kills those that run here, and leaves the daemon's."""
        with LocalRuns() as local:
            for builder in builders:
                self._wait(self._limit - 1, local)
                try:
                    self._start(builder, local)
                except ValueError as error:  # the work chain's own validation
                    self.refuse(builder.metadata.label, str(error))
            self._wait(0, local)

    def _start(self, builder: ProcessBuilder, local: LocalRuns) -> None:
        extras: dict[str, Any] = {BATCH_KEY: key_of(builder)}
        if self._uses_daemon:
            node = engine.submit(builder)
        else:
            node, extras[OWNER] = local.schedule(builder), _identity()
        node.base.extras.set_many(extras)
        self._group.add_nodes(node)
        self._latest[extras[BATCH_KEY]] = node
        self._running.append(node)
        self._report(f"{node.label}: started as process {node.pk}")

    def _wait(self, most: int, local: LocalRuns) -> None:
        local.sleep(0)  # an interrupt is heeded even where there is nothing to wait for
        while len(self._running) > most:
            local.sleep(POLL_SECONDS)
            for node in [node for node in self._running if not _is_running(node)]:
                self._running.remove(node)
                outcome = "finished" if node.is_finished_ok else node.exit_message or "stopped"
                self._report(f"{node.label}: {flagged(outcome, checks_behind(node))}")
