"""Every way in which a run can fail, each with its own exit code."""

from typing import ClassVar


class ScgwError(Exception):
    """A failure whose message names the cause and the remedy."""

    exit_code: ClassVar[int] = 1


class InputError(ScgwError):
    """The input is impossible, or cannot be read."""

    exit_code = 2


class NotConvergedError(ScgwError):
    """The iteration limit was reached. The results are written, marked unconverged."""

    exit_code = 3


class StoppedError(ScgwError):
    """The time limit or a signal ended the run. The checkpoint is whole."""

    exit_code = 4


class DivergedError(ScgwError):
    """The iteration ran away."""

    exit_code = 5


class TimeGridError(ScgwError):
    """G or Σ has weight beyond the cutoff of the time grid."""

    exit_code = 6


class OutOfMemoryError(ScgwError):
    """The job does not fit in memory."""

    exit_code = 7


class MeanFieldError(ScgwError):
    """The mean-field start did not converge."""

    exit_code = 8


class FileFormatError(ScgwError):
    """A file is missing, truncated, foreign or of a newer format."""

    exit_code = 9


class NewerFormatError(FileFormatError):
    """A file was written by a later release. It is whole, and must not be replaced."""


class MismatchError(ScgwError):
    """A file was made with settings that cannot be converted to the present ones."""

    exit_code = 10


class DiskError(ScgwError):
    """The disk is full, or cannot be written."""

    exit_code = 11


class PlatformError(ScgwError):
    """A GPU or MPI was asked for, and is not there."""

    exit_code = 12


class FolderBusyError(ScgwError):
    """Another run is using the output folder."""

    exit_code = 13


class LadderError(ScgwError):
    """The ladders have no meaning for this state, which has no gap, or an exciton falls below zero."""

    exit_code = 14
