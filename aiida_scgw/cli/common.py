"""What the commands share."""

import contextlib
from collections.abc import Iterator

import click
from aiida.cmdline.utils import echo

from scgw_kernel.errors import ScgwError

# Keys in a code's extras, which `setup` writes and `launch` reads.
GPU_DIRECTIVE = "scgw_gpu_directive"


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
