"""Rows as text."""

import csv
import dataclasses
import io
import json
from collections.abc import Iterable
from typing import Any

from aiida_scgw.queries.batches import BatchRow
from aiida_scgw.queries.results import Row
from scgw_kernel.analysis.tables import inert_text


def to_json(rows: Iterable[Row | BatchRow]) -> str:
    return json.dumps([dataclasses.asdict(row) for row in rows], indent=1, ensure_ascii=False) + "\n"


def to_csv(rows: Iterable[Row | BatchRow]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(name: str, value: Any) -> Any:
        if isinstance(value, dict):
            value = tuple(f"{kind}: {number}" for kind, number in value.items())
        if isinstance(value, tuple):
            if value and name.endswith(("_kpoint", "_masses")):
                return json.dumps(value)
            value = "x".join(map(str, value)) if name == "kmesh" else " | ".join(value)
        return inert_text(value) if isinstance(value, str) else value

    text, rows = io.StringIO(), list(rows)
    writer = csv.writer(text)
    writer.writerow(field.name for field in dataclasses.fields(rows[0] if rows else Row))
    writer.writerows([cell(*item) for item in vars(row).items()] for row in rows)
    return text.getvalue()
