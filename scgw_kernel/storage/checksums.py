"""Checksums over every byte of an HDF5 file, which are verified as HDF5 reads it.

They follow the end of the HDF5 data, where other programs ignore them: one CRC-32 for each page, and then a footer.
HDF5's own Fletcher-32 would not do. It covers neither text nor the file's structure, and a chunk of zeros passes it.
"""

import array
import contextlib
import errno
import io
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np

PAGE_BYTES = 1 << 16
# A long transfer goes in pieces of this size, so that each is still in the cache when it is summed.
PIECE_BYTES = 16 * PAGE_BYTES
# The footer holds the length of the HDF5 data, the CRC-32 of the pages' checksums, and the mark.
FOOTER, MARK = struct.Struct("<QI8s"), b"scgw-crc"
UNKNOWN = -1

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# By the version of HDF5's header: where it says that a program has the file open to write, and how long the data are.
HEADER_PLACES = {0: (20, 40), 1: (20, 44), 2: (11, 28), 3: (11, 28)}
HEADER_BYTES = 52


class DamageError(OSError):
    """The bytes of a file are not those that were written."""


class Header(NamedTuple):
    is_being_changed: bool
    length: int


def read_header(raw: io.FileIO) -> Header | None:
    """Return what HDF5 states at the start of a file, or None if it is no such file."""
    header = os.pread(raw.fileno(), HEADER_BYTES, 0)
    if len(header) < HEADER_BYTES or not header.startswith(HDF5_SIGNATURE) or header[8] not in HEADER_PLACES:
        return None
    flags, length = HEADER_PLACES[header[8]]
    return Header(bool(header[flags]), struct.unpack_from("<Q", header, length)[0])


def page_count(length: int) -> int:
    return -(-length // PAGE_BYTES)


def page_sum(raw: io.FileIO, page: int, length: int) -> int:
    """Return the checksum of one page of a file whose HDF5 data have `length` bytes."""
    start = page * PAGE_BYTES
    return zlib.crc32(os.pread(raw.fileno(), min(PAGE_BYTES, length - start), start))


def write_summed(file: BinaryIO, data: memoryview) -> dict[int, int]:
    """Write at the file's position. Returns the checksum of each page that the data fill."""
    sums = {}
    for start, piece in _pieces(file.tell(), data):
        sums.update({page: zlib.crc32(content) for page, content in _pages(start, piece) if content is not None})
        file.write(piece)
    return sums


def append_sums(raw: io.FileIO, length: int, sums: Iterable[int]) -> None:
    table = np.fromiter(sums, "<u4").tobytes()
    _write_whole(raw, memoryview(table + FOOTER.pack(length, zlib.crc32(table), MARK)), length)


def stored_sums(raw: io.FileIO) -> tuple[int, np.ndarray] | None:
    """Return the length of the HDF5 data and the checksums of its pages, or None if the file ends without them."""
    size = os.fstat(raw.fileno()).st_size
    footer = os.pread(raw.fileno(), FOOTER.size, max(0, size - FOOTER.size))
    if len(footer) < FOOTER.size or not footer.endswith(MARK):
        return None
    length, table_sum, _ = FOOTER.unpack(footer)
    table_bytes = 4 * page_count(length)
    if length + table_bytes + FOOTER.size != size:
        raise DamageError("it is not as long as it was written")
    table = os.pread(raw.fileno(), table_bytes, length)
    if zlib.crc32(table) != table_sum:
        raise DamageError("its checksums have changed")
    return length, np.frombuffer(table, "<u4")


def _write_whole(raw: io.FileIO, data: memoryview, position: int) -> None:
    """The system may write only a part of a buffer, and h5py would not notice."""
    done = 0
    while done < len(data):
        done += os.pwrite(raw.fileno(), data[done:], position + done)


class CheckedFile:
    """The HDF5 part of a file, as a file object for h5py.

    Each page is verified when it is first touched, so a rank pays only for what it reads, and HDF5 never parses damaged
    bytes. Pages that are written whole are summed on their way to the disk.
    """

    def __init__(self, raw: io.FileIO) -> None:
        self._raw, self._position = raw, 0
        self._failure: OSError | None = None  # the first of a change
        self._is_closing = False
        stored = stored_sums(raw)
        self.has_sums = stored is not None
        self._length, sums = stored or (os.fstat(raw.fileno()).st_size, np.empty(0))
        self._sums = array.array("q", sums.astype(np.int64).tobytes())
        self._is_pending = bytearray([True]) * len(sums)  # for each page: whether it is still to be verified
        self._resize(self._length)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._length}[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def flush(self) -> None:
        """Nothing is buffered here."""

    def read(self, size: int) -> bytes:
        """h5py knows a file object by this method, but it calls `readinto`."""
        data = bytearray(size)
        return bytes(data[: self.readinto(data)])

    def readinto(self, buffer: Any) -> int:
        data = memoryview(buffer).cast("B")[: max(0, self._length - self._position)]
        for start, piece in _pieces(self._position, data):
            self._raw.seek(start)
            if self._raw.readinto(piece) != len(piece):
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            for page, content in _pages(start, piece):
                self._verify(page, content)
        self._position += len(data)
        return len(data)

    def write(self, buffer: Any) -> int:
        data = memoryview(buffer).cast("B")
        with self._failure_kept():
            self._resize(max(self._length, self._position + len(data)))
            for start, piece in _pieces(self._position, data):
                for page, content in _pages(start, piece):
                    self._verify(page)  # or the new checksum would vouch for old damage
                    self._sums[page] = UNKNOWN if content is None else zlib.crc32(content)
                _write_whole(self._raw, piece, start)
        self._position += len(data)
        return len(data)

    def truncate(self, length: int) -> None:
        with self._failure_kept():
            self._resize(length)
            self._raw.truncate(length)

    @contextlib.contextmanager
    def changing(self, mode: str) -> Iterator[h5py.File]:
        """Yield this file as opened by h5py for writing. It has no checksums on the disk until it is sealed.

        HDF5 goes on calling after a failure, which turns that into a `SystemError`, and it cannot finish closing. So
        the first failure is kept, and raised at the end.
        """
        self._raw.truncate(self._length)
        try:
            with h5py.File(self, mode) as file:
                try:
                    yield file
                finally:
                    self._is_closing = True
        finally:
            if self._failure:
                raise self._failure

    def seal(self) -> None:
        """Append the checksums, after a change."""
        sums = (
            page_sum(self._raw, page, self._length) if known == UNKNOWN else known
            for page, known in enumerate(self._sums)
        )
        append_sums(self._raw, self._length, sums)

    @contextlib.contextmanager
    def _failure_kept(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = self._failure or error
            if not self._is_closing:
                raise

    def _verify(self, page: int, content: memoryview | None = None) -> None:
        if not self._is_pending[page]:
            return
        found = page_sum(self._raw, page, self._length) if content is None else zlib.crc32(content)
        if found != self._sums[page]:
            raise DamageError(f"the checksum fails in the {PAGE_BYTES >> 10} kB from byte {page * PAGE_BYTES}")
        self._is_pending[page] = False

    def _resize(self, length: int) -> None:
        if length != self._length and (end := min(length, self._length)) % PAGE_BYTES:
            self._verify(end // PAGE_BYTES)
            self._sums[end // PAGE_BYTES] = UNKNOWN
        self._length, count = length, page_count(length)
        del self._sums[count:], self._is_pending[count:]
        self._sums.extend([UNKNOWN] * (count - len(self._sums)))
        self._is_pending.extend(bytes(count - len(self._is_pending)))


def _pieces(position: int, data: memoryview) -> list[tuple[int, memoryview]]:
    """Cut the data that belong at a position, along the borders of pages. Each piece has its position."""
    cuts = range(-(position % PIECE_BYTES), len(data), PIECE_BYTES) if data else []
    return [(position + max(0, cut), data[max(0, cut) : cut + PIECE_BYTES]) for cut in cuts]


def _pages(start: int, data: memoryview) -> Iterator[tuple[int, memoryview | None]]:
    """Yield each page that data at `start` touch, with its content if they cover all of it."""
    for page in range(start // PAGE_BYTES, page_count(start + len(data))):
        offset = page * PAGE_BYTES - start
        is_whole = offset >= 0 and offset + PAGE_BYTES <= len(data)
        yield page, data[offset : offset + PAGE_BYTES] if is_whole else None
