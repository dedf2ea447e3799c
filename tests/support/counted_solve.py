"""`scgw`, on the stand-in for CuPy as a device of 40 GB, with a line of counts after each iteration.

Run it as `python -m tests.support.counted_solve solve ...`, and give its output to `iterations`.
"""

import json
import logging
import re

from tests.support import counted_operations, strict_cupy


def iterations(output):
    """The counts of each iteration: the stand-in's, the operations on "host" and "device", and the "checkpoint"."""
    return [json.loads(line) for line in re.findall(r"(?m)^counts (.*)", output)]


def main():
    strict_cupy.install()
    strict_cupy.memory["total"] = 40 * 10**9
    counted_operations.install()
    from scgw_kernel import cli
    from scgw_kernel.storage.checkpoint import Checkpoint

    counters, save = (strict_cupy.counts, counted_operations.operations, counted_operations.on_host), Checkpoint.save

    def measured_save(checkpoint, *arguments):
        save(checkpoint, *arguments)
        strict_cupy.counts["checkpoint"] = max(checkpoint.folder.glob("*.h5")).stat().st_size

    def report(record):
        if str(record.msg).startswith("iteration"):
            largest = {"largest on the host": counted_operations.on_host.most_common(6)}
            print("counts", json.dumps({**strict_cupy.counts, **counted_operations.operations, **largest}), flush=True)
            for counter in counters:
                counter.clear()
        return True

    Checkpoint.save = measured_save
    logging.getLogger("scgw_kernel.stages.solve").addFilter(report)
    cli.main()


if __name__ == "__main__":
    main()
