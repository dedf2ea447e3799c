"""The start that the present input asks for: the integrals' own if it is that one, and otherwise another."""

import logging
from pathlib import Path

from scgw_kernel.problem import EXTERNAL_START, Start
from scgw_kernel.results import START_FILE, MeanField
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Settings
from scgw_kernel.settings.dependencies import Product, differences, recipe_of
from scgw_kernel.storage.integrals import IntegralsFile
from scgw_kernel.storage.start import read_start_file, write_start_file

log = logging.getLogger(__name__)


def present_start(
    settings: Settings, integrals: IntegralsFile, folder: Path, backend: Backend
) -> tuple[Start, MeanField]:
    """All ranks call this together. A new start is kept in `folder`, since others may share the integrals file."""
    stored, world, identifier = integrals.start(), backend.world, integrals.problem.identifier
    recipe = recipe_of(settings, Product.START)
    if stored.method == EXTERNAL_START or not (keys := differences(stored.recipe, recipe)):
        return stored, integrals.report().start

    def kept() -> tuple[Start, MeanField] | None:
        found = (read_start_file(place / START_FILE, identifier) for place in (folder, integrals.path.parent))
        return next((own for own in found if own and not differences(own[0].recipe, recipe)), None)

    if earlier := world.on_root(kept):
        return earlier
    from scgw_kernel.stages.start import start_again  # this loads PySCF, which a solve otherwise does not

    log.info("The start in %s was made with another %s; computing it again", integrals.path, ", ".join(keys))
    start, figures = start_again(settings, integrals, backend)
    world.on_root(lambda: write_start_file(folder / START_FILE, identifier, start, figures))
    return start, figures
