"""The start file: a mean field for integrals whose own start was made with other settings."""

import logging
from pathlib import Path

from scgw_kernel.errors import FileFormatError, NewerFormatError
from scgw_kernel.problem import Start
from scgw_kernel.results import MeanField
from scgw_kernel.storage.files import atomically, reading, stamp, text, writing
from scgw_kernel.storage.problem import read_start, write_start

log = logging.getLogger(__name__)


def write_start_file(path: Path, identifier: str, start: Start, figures: MeanField) -> None:
    with atomically(path) as partial, writing(partial, "w") as file:
        stamp(file, "start")
        file.attrs["identifier"] = identifier
        write_start(file, start)
        file["figures"] = figures.model_dump_json()


def read_start_file(path: Path, identifier: str) -> tuple[Start, MeanField] | None:
    """None unless the file is there, whole, and of the integrals with this identifier."""
    if not path.exists():
        return None
    try:
        with reading(path, "start") as file:
            if file.attrs["identifier"] == identifier:
                return read_start(file), MeanField.model_validate_json(text(file["figures"]))
    except NewerFormatError:
        raise
    except FileFormatError as error:
        log.warning("Passing over a start: %s", error)
    return None
