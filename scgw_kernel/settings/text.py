"""Text files as editors save them."""

import codecs
from pathlib import Path
from typing import NamedTuple

from scgw_kernel.errors import InputError

LARGEST_FILE = 20_000_000
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    content: str
    # The bytes were in some legacy code page, so any letter beyond ASCII is a guess.
    is_guessed: bool


def read_text(path: Path, largest: int = LARGEST_FILE) -> Text:
    """With any byte-order mark, line endings and non-breaking spaces undone."""
    try:
        with path.open("rb") as file:
            data = file.read(largest + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path") from None
    text = decoded(data)
    if "\0" in text.content:
        raise InputError(f"{path} is not a text file, or is cut short; save it again as UTF-8 text")
    if len(data) > largest:
        raise InputError(f"{path} is beyond the limit of {largest // 10**6} MB; keep only the part that is needed")
    return text


def decoded(data: bytes) -> Text:
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        content, is_guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        content, is_guessed = data.decode("latin-1"), True
    content = content.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    return Text(content.lstrip("\ufeff").rstrip("\x1a"), is_guessed)


def file_beside(folder: Path, name: str) -> Path:
    """Windows users write backslashes."""
    path = folder / Path(name.strip()).expanduser()
    return path if is_file(path) else folder / name.strip().replace("\\", "/")


def is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):
        return False
