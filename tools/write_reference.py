"""Write docs/reference.md from the models and the process specifications."""

import inspect
import json
import typing
from collections.abc import Iterable, Iterator
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from aiida.engine import CalcJob, WorkChain
from pydantic import BaseModel

from scgw_kernel import errors
from scgw_kernel.results import Result
from scgw_kernel.settings import Settings

TARGET = Path(__file__).parents[1] / "docs" / "reference.md"


def table(header: str, rows: Iterable[Iterable[object]]) -> str:
    lines = [header.split(", "), ["---"] * (header.count(", ") + 1), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines)


def input_keys() -> Iterator[tuple[str, str, str]]:
    yield (
        "`structure.file`",
        "",
        "In place of `lattice` and `atoms`: a [structure file](structures.md), relative to the input file.",
    )
    for section, outer in Settings.model_fields.items():
        for key, field in outer.annotation.model_fields.items():  # type: ignore[union-attr]
            is_choice = typing.get_origin(field.annotation) is typing.Literal
            choices = f"One of {', '.join(f'`{c}`' for c in typing.get_args(field.annotation))}. " if is_choice else ""
            default = f"`{json.dumps(field.default)}`" if isinstance(field.default, bool | int | float | str) else ""
            yield f"`{section}.{key}`", default, choices + (field.description or "")


def result_keys(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, field in model.model_fields.items():
        inner = [
            t
            for t in (field.annotation, *typing.get_args(field.annotation))
            if inspect.isclass(t) and issubclass(t, BaseModel)
        ]
        if not inner or field.description:
            yield f"`{prefix}{key}`", field.description or ""
        if inner:
            yield from result_keys(
                inner[0], f"{prefix}{key}{'[]' if typing.get_origin(field.annotation) is list else ''}."
            )


def ports(namespace: Any, prefix: str = "") -> Iterator[tuple[str, str, str, str]]:
    for name, port in sorted(namespace.items()):
        if name in ("metadata", "monitors", "remote_stash") or (
            name == "remote_folder" and hasattr(port, "has_default")
        ):
            continue
        if hasattr(port, "ports"):
            yield from ports(port, f"{prefix}{name}.")
        else:
            types = port.valid_type if isinstance(port.valid_type, tuple) else (port.valid_type,)
            names = ", ".join(t.__name__ for t in types if t is not type(None))
            # AiiDA's own ports are described in its manual, and in words that change between its releases.
            is_ours = name not in (
                "code",
                "retrieved",
                "remote_folder",
                "handler_overrides",
                "on_unhandled_failure",
                "pause_on_max_iterations",
            )
            yield (
                f"`{prefix}{name}`",
                names,
                "yes" if port.required and name != "code" else "",
                " ".join((port.help or "").split()) if is_ours else "",
            )


def process_section(name: str, process: Any) -> str:
    spec, inherited = process.spec(), (CalcJob if issubclass(process, CalcJob) else WorkChain).exit_codes
    codes = sorted(
        (code.status, f"`{label}`", code.message) for label, code in spec.exit_codes.items() if label not in inherited
    )
    return "\n\n".join(
        [
            f"### `{name}`",
            inspect.getdoc(process) or "",
            table("Input, Type, Required, Meaning", ports(spec.inputs)),
            table("Output, Type, Always, Meaning", ports(spec.outputs)),
            table("Exit code, Label, Message", codes),
        ]
    )


def reference() -> str:
    failures = [(e.exit_code, inspect.getdoc(e)) for e in errors.ScgwError.__subclasses__()]
    processes = [
        point for group in ("aiida.calculations", "aiida.workflows") for point in sorted(entry_points(group=group))
    ]
    parts = [
        "# Reference",
        "`make docs` writes this page from the code.",
        "## Input keys",
        table("Key, Default, Meaning", input_keys()),
        "## Exit codes of `scgw`",
        table("Code, Meaning", [(0, "Success."), (1, "An unexpected error, with a traceback."), *failures]),
        "## Keys of `result.json`",
        "Keys that end in `_ev` are in eV, and the other energies in Ha. A figure that does not exist is `null`.",
        table("Key, Note", result_keys(Result)),
        "## Processes",
        "Each also has AiiDA's own ports and exit codes. Exit codes of jobs from 300 are final, and those from 400 can "
        "be mended by a restart.",
        *(process_section(point.name, point.load()) for point in processes if point.name.startswith("scgw.")),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    TARGET.write_text(reference(), encoding="utf-8")
