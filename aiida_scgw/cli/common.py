"""What the commands share."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import click
from aiida.cmdline.utils import echo

from scgw_kernel.errors import ScgwError
from scgw_kernel.results import with_error

# Keys in a code's extras, which `setup` writes and `launch` reads.
GPU_DIRECTIVE = "scgw_gpu_directive"
NO_DAEMON = "this profile has no broker, so it has no daemon; leave out --daemon"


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


def print_batch(rows: Sequence[Any]) -> None:
    """The rows of `queries.find_batch`."""

    def gap(row: Any) -> str:
        return "metal" if row.is_metal else "" if row.gap_ev is None else with_error(row.gap_ev, row.gap_error_ev)

    table = [[row.label, row.pk or "", row.formula or "", row.state, gap(row), row.message] for row in rows]
    echo.echo_tabulate(
        table, headers=["Source", "PK", "Formula", "State", "Gap (eV)", "Message"], disable_numparse=True
    )
