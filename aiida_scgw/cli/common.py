"""What the commands share."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import click
from aiida.cmdline.params import types
from aiida.cmdline.utils import echo

from scgw_kernel.errors import ScgwError
from scgw_kernel.results import SCHEME_NAMES, with_error

# Keys in a code's extras, which `setup` writes and `launch` reads.
GPU_DIRECTIVE = "scgw_gpu_directive"
NO_DAEMON = "this profile has no broker, so it has no daemon; leave out --daemon"
WORK_CHAINS = {"like": "aiida.workflows:scgw.%"}


class NodeOrLatestRun(types.NodeParamType):
    """A node by its PK, UUID or label. A label that several nodes have means the latest of our work chains."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: Any) -> Any:
        from aiida import orm

        try:
            return super().convert(value, param, ctx)
        except click.BadParameter:
            query = orm.QueryBuilder().append(
                orm.WorkChainNode, tag="chain", filters={"label": value, "process_type": WORK_CHAINS}
            )
            if value and (latest := query.order_by({"chain": {"ctime": "desc"}}).first(flat=True)):
                return latest
            raise


node_argument = click.argument("node", type=NodeOrLatestRun())
scheme_option = click.option(
    "--scheme",
    type=click.Choice([*SCHEME_NAMES, "qsgw+ladder"], case_sensitive=False),
    help="Of a comparison: the run to take. Default: scgw.",
)


@contextlib.contextmanager
def input_errors_reported() -> Iterator[None]:
    """AiiDA reports invalid inputs as ValueError."""
    try:
        yield
    except (ScgwError, ValueError, OSError) as error:
        echo.echo_critical(str(error))


def parse_mesh(text: str) -> list[int]:
    """'4' or '4x4x2'."""
    words = text.lower().replace("×", "x").split("x")
    if len(words) not in (1, 3) or not all(word.strip().isdigit() for word in words):
        raise click.BadParameter(f"'{text}' is not a mesh; write 4 or 4x4x2")
    return [int(word) for word in words] * (3 // len(words))


def best_gap_cell(row: Any) -> str:
    """For a row of either query. It bears the mark of any failed check, even if there is no estimate."""
    from aiida_scgw.queries.wording import best_estimate_text, flagged

    best = {"gap_ev": row.best_gap_ev, "error_ev": row.best_error_ev}
    text = "metal" if row.is_metal else "" if row.best_gap_ev is None else best_estimate_text(best)
    return flagged(text, row.failed_checks).strip()


def print_batch(rows: Sequence[Any]) -> None:
    """The rows of `queries.find_batch`."""
    from scgw_kernel.analysis.names import system_name

    def cells(row: Any) -> list[Any]:
        gap = "metal" if row.is_metal else "" if row.gap_ev is None else with_error(row.gap_ev, row.gap_error_ev)
        formula = system_name(row.formula, row.charge) if row.formula else ""
        return [row.label, row.pk or "", formula, row.state, best_gap_cell(row), gap, row.message]

    headers = ["Source", "PK", "Formula", "State", "Best estimate (eV)", "Raw gap (eV)", "Message"]
    echo.echo_tabulate(list(map(cells, rows)), headers=headers, disable_numparse=True)
    print_failed_checks((row.label, check) for row in rows for check in row.failed_checks)


def print_failed_checks(checks: Iterable[tuple[Any, str]]) -> None:
    """Below a table: each check that failed, with the name of its row."""
    from aiida_scgw.queries.wording import FAILED_CHECK

    if lines := [f"{FAILED_CHECK} in {name}: {check}" for name, check in checks]:
        echo.echo("\n" + "\n".join(lines))
