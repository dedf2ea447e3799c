"""Closing the report of every work chain with the failed checks that its outputs rest on."""

from typing import Any

from aiida.engine import WorkChain

from aiida_scgw.queries.wording import FAILED_CHECK, checks_behind


class ReportingWorkChain(WorkChain):
    def on_finish(self, result: Any, successful: bool) -> None:
        super().on_finish(result, successful)
        self.update_outputs()  # those of the last step are not linked yet
        for check in checks_behind(self.node):
            self.report(f"{FAILED_CHECK}: {check}")
