"""`aiida-scgw batch`."""

import dataclasses
import shlex
import sys
from pathlib import Path
from typing import Any

import click
from aiida.cmdline.utils import decorators, echo

from aiida_scgw.cli.common import NO_DAEMON, input_errors_reported, print_batch
from aiida_scgw.cli.recipe import Recipe, recipe_options
from aiida_scgw.cli.sources import structure_from
from scgw_kernel.errors import InputError, ScgwError

# A structure with one of these starts as a ferromagnet, unless the options or its input file say otherwise.
MAGNETIC_ELEMENTS = frozenset({"Cr", "Mn", "Fe", "Co", "Ni"})
SPIN_KEYS = frozenset({"unrestricted", "moments", "spin_orbit"})


@click.command()
@recipe_options
@click.argument("source", metavar="FOLDER_OR_GROUP")
@click.option(
    "-G", "--group", "group_label", help="The group of the work chains. Default: scgw/ and the source's name."
)
@click.option("-n", "--max-concurrent", type=click.IntRange(1), default=1, show_default=True, help="Workflows at once.")
@click.option("--retry-failed", is_flag=True, help="Also submit those again that ended with an error code.")
@click.option("-d", "--daemon", is_flag=True, help="Submit to the daemon, in place of running here.")
@decorators.with_dbenv()
def batch(
    source: str, group_label: str | None, max_concurrent: int, retry_failed: bool, daemon: bool, **options: Any
) -> None:
    """Run a WORKFLOW on each structure or input file in a folder, or on each structure in a group.

    It goes on past failures, waits for all, and prints their table. Run again, it submits only what is missing.
    """
    from aiida import orm
    from aiida.manage import get_manager

    from aiida_scgw.batch import Batch
    from aiida_scgw.queries import find_batch
    from aiida_scgw.workflows.protocols import load_protocol

    with input_errors_reported():
        recipe, sources = Recipe(**options), _sources(source)
        recipe = dataclasses.replace(recipe, primitive=recipe.primitive is not False)
        # A fault of the command itself must not be laid at each structure's door.
        _ = recipe.jobs, recipe.changes, load_protocol(recipe.protocol)
        if daemon and get_manager().get_broker() is None:
            raise InputError(NO_DAEMON)
        group = orm.Group.collection.get_or_create(group_label or f"scgw/{Path(source).resolve().name}")[0]
        runs, builders = Batch(group, max_concurrent, daemon, echo.echo), []
    runs.begin_with(sources)
    for name, origin in sources.items():
        try:
            builders.append(_builder(recipe, name, origin))
        except (ScgwError, ValueError, OSError) as error:
            runs.refuse(name, str(error))
    missing = [builder for builder in builders if runs.is_missing(builder, retry_failed)]
    echo.echo(f"Submitting {len(missing)} of {len(sources)}, into the group {group.label}")
    runs.run(missing)
    print_batch(find_batch(group.label))
    echo.echo(f"\nFor the same as CSV: verdi data scgw table {shlex.quote(group.label)} --output table.csv")
    # The table also has the runs of files that have since been changed or deleted.
    sys.exit(len(builders) < len(sources) or not all(map(runs.has_succeeded, builders)))


def _sources(source: str) -> dict[str, str]:
    """Paths or UUIDs, by the names that the table gives them."""
    from aiida import orm

    from aiida_scgw.queries.wording import formula_of_structure
    from scgw_kernel.settings.structure_files import format_of

    if (folder := Path(source)).is_dir():
        paths = (path for path in sorted(folder.rglob("*")) if format_of(path) or path.suffix.lower() == ".toml")
        found = {str(path.relative_to(folder)): str(path) for path in paths if path.is_file()}
        found = {name: path for name, path in found.items() if not any(x.startswith(".") for x in Path(name).parts)}
    else:
        query = orm.QueryBuilder().append(orm.Group, filters={"label": source}, tag="group")
        if not query.count():
            raise InputError(f"'{source}' is neither a folder nor the label of a group")
        nodes = query.append(orm.StructureData, with_group="group", tag="own").order_by({"own": "id"}).all(flat=True)
        found = {f"{node.label or formula_of_structure(node)} <{node.pk}>": node.uuid for node in nodes}
    if not found:
        raise InputError(f"{source} holds no structures; give structure files, input files, or StructureData")
    return found


def _builder(recipe: Recipe, name: str, origin: str) -> Any:
    structure, overrides = structure_from(origin, recipe.changes, recipe.spin_type, recipe.moments)
    is_magnet = MAGNETIC_ELEMENTS & structure.get_symbols_set() and not SPIN_KEYS & set(
        overrides.get("hamiltonian", ())
    )
    builder = recipe.builder(structure, overrides, "collinear" if is_magnet else "none")
    builder.metadata.label = name
    return builder
