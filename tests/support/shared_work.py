"""Solutions and integrals that one test has computed, for all other tests and workers of the session."""

import contextlib
import hashlib
import json
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

from scgw_kernel.results import BLOCKS_FOLDER
from scgw_kernel.settings.dependencies import Product, recipe_of
from scgw_kernel.stages import integrals
from tests.support.runs import Run


class SharedWork:
    def __init__(self, folder):
        self._folder = folder
        folder.mkdir(exist_ok=True)

    def solve(self, values, folder):
        """A solved `Run` in `folder`, which shares no file that it might change."""
        run = Run(values, folder)
        solution = self._place(run.settings.model_dump(mode="json", exclude_unset=True, exclude={"spectra"}))
        if solution.exists():
            shutil.copytree(solution, folder, dirs_exist_ok=True)
            return run
        self._integrate(run)
        self._publish(run.solve().folder, solution, shutil.copyfile)
        return run

    def _integrate(self, run):
        """Resume from the blocks of any run with the same integrals. The start and the report are this run's own."""
        settings, discard = run.settings, integrals.discard_blocks
        # `auto` would keep the blocks' method, where another scheme might choose the other.
        chooses_by = settings.solver.scheme if settings.solver.method == "auto" and settings.structure.lattice else None
        earlier = self._place([recipe_of(settings, Product.INTEGRALS), run.values.get("runtime"), chooses_by])
        earlier.mkdir(exist_ok=True)

        def keep_and_discard(folder):
            self._publish(folder / BLOCKS_FOLDER, earlier / BLOCKS_FOLDER, os.link)
            discard(folder)

        with mock.patch.object(integrals, "discard_blocks", keep_and_discard):
            run.job.integrals(start_from=earlier)

    def _place(self, key):
        return self._folder / hashlib.sha256(json.dumps(key, sort_keys=True, default=repr).encode()).hexdigest()

    def _publish(self, source, place, copy):
        if not place.exists():
            partial = Path(tempfile.mkdtemp(dir=self._folder))
            shutil.copytree(source, partial, copy_function=copy, dirs_exist_ok=True)
            with contextlib.suppress(OSError):  # another worker was first
                partial.rename(place)
