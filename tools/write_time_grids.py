"""Build those of the time grids that come with the package which are missing. This needs the `grids` extra."""

import numpy as np

from scgw_kernel.axes.ir_tables import SHIPPED, build_tables, file_name

for product in 100, 300, 1_000, 3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000, 10_000_000:
    if not (path := SHIPPED / file_name(product)).exists():
        np.savez(path, **build_tables(product)._asdict())
