"""What the parsers share: reading the result, and telling the failures apart."""

import contextlib
import re
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import ExitCode
from aiida.parsers import Parser
from pydantic import BaseModel, ValidationError

from aiida_scgw.calculations.base import ERROR_FILE, KERNEL_FAILURES
from scgw_kernel.errors import DiskError, NotConvergedError, ScgwError
from scgw_kernel.results import FAILURE_FILE, FORMAT_VERSION, Failure, Forecast, IntegralsReport, Result


class ScgwParser(Parser):
    model: ClassVar[type[Forecast] | type[IntegralsReport] | type[Result]]

    def parse(self, **kwargs: Any) -> ExitCode:
        """A result is attached whenever there is one, even if the job failed."""
        unreadable, record = None, None
        if (content := self._read(self.node.process_class.result_file)) is not None:
            try:
                record = self.model.model_validate_json(content)
            except ValidationError as error:
                unreadable = f"{'.'.join(map(str, error.errors()[0]['loc']))}: {error.errors()[0]['msg']}"
        if record is not None and record.format_version > FORMAT_VERSION:
            record, unreadable = None, "the kernel is newer than this plugin; upgrade aiida-scgw here"
        if record is not None:
            self.out("output_parameters", orm.Dict(record.model_dump(mode="json")))

        failure = self._failure()
        if (
            record is not None
            and failure is None
            and (verdict := self.conclude(record, kwargs.get("retrieved_temporary_folder"))) is not None
        ):
            return verdict
        # The scheduler knows why it ended a job; the kernel only saw the signal.
        if self.node.exit_status and not (failure and failure.exit_code == NotConvergedError.exit_code):
            return ExitCode(self.node.exit_status, self.node.exit_message, invalidates_cache=True)
        if failure is not None:
            label = KERNEL_FAILURES.get(failure.exit_code, KERNEL_FAILURES[ScgwError.exit_code])[1]
            return self.exit_codes[label].format(reason=failure.message)
        if unreadable is not None:
            return self.exit_codes.ERROR_OUTPUT_INVALID.format(reason=unreadable)
        errors = (self._read(ERROR_FILE) or "").strip()
        was_killed = "kill" in re.sub(r"\S*/\S*", "", errors).lower()  # a path may hold the word
        if not self._read(self.node.get_option("output_filename") or "") and errors and not was_killed:
            return self.exit_codes.ERROR_NOT_STARTED.format(reason=errors.splitlines()[-1][:300])
        return self.exit_codes.ERROR_INTERRUPTED

    def conclude(self, record: BaseModel, temporary_folder: str | None) -> ExitCode | None:
        """The exit code of a job that wrote its result and reported no failure, or None if it is not complete."""
        return ExitCode(0)

    def _read(self, name: str) -> str | None:
        with contextlib.suppress(OSError):
            return self.retrieved.base.repository.get_object_content(name, "rb").decode(errors="replace")
        return None

    def _failure(self) -> Failure | None:
        with contextlib.suppress(ValidationError):
            return Failure.model_validate_json(self._read(FAILURE_FILE) or "")
        # A full disk may have had no room for the report.
        text = self._read(ERROR_FILE) or ""
        if "No space left" in text or "quota exceeded" in text:
            return Failure(exit_code=DiskError.exit_code, message=text.strip().splitlines()[-1][:300])
        return None
