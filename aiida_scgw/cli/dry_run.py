"""`launch gap --dry-run`."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from scgw_kernel.errors import InputError
from scgw_kernel.results import FORECAST_FILE


def plan_here(builder: Any) -> list[str]:
    """The plan of `scgw.gap` on this machine. The kernel runs as a program, since this one must not load PySCF."""
    from aiida_scgw.workflows.series import Series
    from aiida_scgw.workflows.sweep import settings_of
    from scgw_kernel.settings.input_file import as_toml

    ports = builder.process_class.spec().inputs
    inputs = ports.pre_process(builder._inputs(prune=True))
    if fault := ports.validate(inputs):
        raise InputError(str(fault))
    series = Series(inputs)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input.toml").write_text(as_toml(settings_of(inputs)), encoding="utf-8")
        Path(folder, "variants.json").write_text(json.dumps(series.variants()), encoding="utf-8")
        arguments = "-m", "scgw_kernel", "forecast", "input.toml", "--variants", "variants.json", "--out", "."
        done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise InputError(done.stderr.strip().removeprefix("Error: "))
        return series.plan(json.loads(Path(folder, FORECAST_FILE).read_text(encoding="utf-8")))
