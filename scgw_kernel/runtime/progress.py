"""Progress lines for long stages."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
QUIET_SECONDS = 20.0

log = logging.getLogger(__name__)


def progress(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    """Yield the items, with a line now and then if they are slow to come."""
    began = reported = time.monotonic()
    for done, item in enumerate(items, start=1):
        yield item
        now = time.monotonic()
        if now - reported > QUIET_SECONDS and done < total:
            log.info("  %s: %d%%, about %.0f s to go", label, 100 * done // total, (now - began) * (total / done - 1))
            reported = now
