"""Whether the files of a job are still on its computer."""

import contextlib
import errno
import time

from aiida import orm
from aiida.common.exceptions import NotExistent

# The waits before each try, in seconds. They hold up a daemon's worker, so they are short.
PAUSES = (0, 1, 3, 6)


def holds(folder: orm.RemoteData, *names: str) -> bool:
    """Whether any of these is still there. A folder may have been cleaned through another node, or by the cluster.

    A computer that does not answer is asked again. If it never does, the files count as present: the job that needs
    them waits for the connection, and says so if they are missing. To compute them anew would cost hours.
    """
    if folder.base.extras.get(orm.RemoteData.KEY_EXTRA_CLEANED, False):
        return False
    for pause in PAUSES:
        time.sleep(pause)
        try:
            return not set(names).isdisjoint(folder.listdir())
        except NotExistent:  # an imported computer, which this user has not configured
            return False
        except Exception as error:  # each transport has its own errors
            if _is_known_to_be_lost(folder):
                return False
            failure = error
    folder.logger.warning(f"{folder.computer.label} does not answer ({failure!r}); taking its files to be there")
    return True


def _is_known_to_be_lost(folder: orm.RemoteData) -> bool:
    """Whether the computer answers, and says that the folder is gone or is closed to this user."""
    with contextlib.suppress(Exception), folder.get_authinfo().get_transport() as transport:
        # The OpenSSH transport says of every path that it is no folder while its connection is down.
        if not transport.isdir(folder.get_remote_path()):
            return bool(transport.isdir("/"))
        try:
            transport.listdir(folder.get_remote_path())
        except OSError as error:
            return error.errno == errno.EACCES
    return False
