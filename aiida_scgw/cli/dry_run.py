"""`launch --dry-run`."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from scgw_kernel.errors import InputError
from scgw_kernel.results import FORECAST_FILE
from scgw_kernel.time_left import duration


def plan_here(builder: Any) -> list[str]:
    """The runs that a work chain would make, and what they would cost on this machine."""
    from aiida_scgw.workflows.gap import GapWorkChain
    from aiida_scgw.workflows.series import Series

    chain = builder.process_class
    inputs = chain.spec().inputs.pre_process(builder._inputs(prune=True))
    if fault := chain.spec().inputs.validate(inputs):
        raise InputError(str(fault))
    if issubclass(chain, GapWorkChain):
        series = Series(inputs)
        return series.plan(_forecast(inputs, series.variants()))
    points = chain.foreseen_points(inputs)
    forecast = _forecast(inputs, {point["label"]: point["changes"] for point in points})
    return plan_lines(points, forecast, has_spectra="spectra" in chain.stages)


def plan_lines(points: Sequence[Mapping[str, Any]], forecast: Mapping[str, Any], has_spectra: bool) -> list[str]:
    lines, least, most = [], 0.0, 0.0
    for point in points:
        own = forecast["predictions"][point["label"]]
        if own["refusal"]:
            lines.append(f"  out of reach  {point['name']}: {own['refusal']}")
            continue
        seconds = own["seconds"] - own["integrals_seconds"] * ("shares" in point)
        seconds -= own["spectra_seconds"] * (not has_spectra)
        least, most = least + seconds * ("is_optional" not in point), most + seconds
        when, shared = (
            "if needed" if "is_optional" in point else "always",
            ", on earlier integrals" * ("shares" in point),
        )
        lines.append(
            f"  {when:<12}  {point['name']}: {duration(seconds)}{shared}, {own['memory_gb']:.1f} GB, "
            f"{own['orbitals']} orbitals"
        )
    if not most:
        raise InputError("\n".join(["no run of this plan can be made here:", *lines]))
    total = duration(most) if least == most else f"at least {duration(least)}, and {duration(most)} for all of these"
    return [f"Plan, on {forecast['threads']} core(s) of this machine: {total}.", *lines]


def _forecast(inputs: Mapping[str, Any], variants: Mapping[str, Any]) -> dict[str, Any]:
    """The kernel runs as a program, since this one must not load PySCF."""
    from aiida_scgw.workflows.sweep import settings_of
    from scgw_kernel.settings.input_file import as_toml

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input.toml").write_text(as_toml(settings_of(inputs)), encoding="utf-8")
        Path(folder, "variants.json").write_text(json.dumps(variants), encoding="utf-8")
        arguments = "-m", "scgw_kernel", "forecast", "input.toml", "--variants", "variants.json", "--out", "."
        done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise InputError(done.stderr.strip().removeprefix("Error: "))
        return json.loads(Path(folder, FORECAST_FILE).read_text(encoding="utf-8"))
