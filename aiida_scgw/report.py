"""One self-contained HTML page about a result."""

import base64
import io
import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import aiida
from aiida import orm
from matplotlib.figure import Figure

from aiida_scgw import __version__
from aiida_scgw.findings import Findings
from aiida_scgw.inputs import kernel_settings
from aiida_scgw.methods import methods
from aiida_scgw.queries import SOLVE, chain_behind
from aiida_scgw.queries.wording import EQUILIBRIUM
from scgw_kernel.results import Level, with_error
from scgw_kernel.settings.input_file import as_toml
from scgw_kernel.settings.overrides import merged

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; color: #1c1c1c; }
h1, td { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2rem; }
table { border-collapse: collapse; margin: 0.8rem 0; }
th, td { text-align: left; padding: 0.15rem 1.2rem 0.15rem 0; vertical-align: top; }
td:first-child { white-space: nowrap; }
img, tr { break-inside: avoid; }
tr + tr { border-top: 1px solid #eee; }
img { max-width: 100%; max-height: 30rem; margin: 0.4rem 0.8rem 0.4rem 0; }
pre { background: #f5f5f5; padding: 0.8rem; white-space: pre-wrap; }
"""
POINT_COLUMNS = (
    "scheme",
    "screening",
    "kmesh",
    "basis",
    "finite_size",
    "beta",
    "temperature_k",
    "gap",
    "total_error",
    "vbm",
    "cbm",
    "energy",
    "free_energy",
    "entropy",
)


def _table(rows: Iterable[Iterable[Any]], header: Sequence[str] = ()) -> str:
    def line(cells: Iterable[Any], tag: str) -> str:
        texts = (f"{cell:.6f}" if isinstance(cell, float) else "none" if cell is None else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    return "<table>" + (line(header, "th") if header else "") + "".join(line(row, "td") for row in rows) + "</table>"


def _points(study: dict[str, Any]) -> str:
    columns = [name for name in POINT_COLUMNS if name in study["points"][0]]
    return _table(([point[name] for name in columns] for point in study["points"]), columns) + (
        "<p>Gaps and band edges are in eV (a run's total error leaves out the basis),"
        " energies in Ha per cell, and the entropy in k<sub>B</sub>.</p>"
    )


def _volumes(study: dict[str, Any]) -> str:
    def row(point: dict[str, Any]) -> list[str]:
        energy = with_error(point["free_energy"], point["energy_error"], 6)
        gap = "metal" if point["is_metal"] else with_error(point["gap"], point["total_error"])
        return [f"{point['volume']:.3f}", "×".join(map(str, point["kmesh"])), energy, gap]

    header = "Volume (Å³)", "Mesh", "Free energy (Ha), without the error of the mesh", "Gap (eV)"
    return _table(map(row, [*study["points"], *study["other_mesh_points"]]), header)


def _error_terms(study: dict[str, Any]) -> str:
    def row(key: str, name: str, digits: int) -> list[str]:
        return [name, *("unknown" if own[key] is None else f"{own[key]:.{digits + 1}f}" for own in terms.values())]

    terms = study["errors"]
    return _table((row(*figure) for figure in EQUILIBRIUM if study[figure[0]]["value"] is not None), ["", *terms])


def _image(name: str, figure: Figure) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=150)
    return f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}">'


def render(node: orm.Node, scheme: str | None = None) -> str:
    """Everything that users typed passes through `escape`, and the page allows itself no script."""
    findings = Findings.of(node, scheme)
    job, result, structure = findings.job, findings.result, findings.job.inputs.structure
    calculations = [own for own in chain_behind(job.outputs.output_parameters) if isinstance(own, orm.CalcJobNode)]
    solve = [own for own in calculations if own.process_type == SOLVE][-1]
    # The default correction depends on the release that made the result.
    parameters = merged(solve.inputs.parameters.get_dict(), {"solver": {"finite_size": result.finite_size}})
    settings = kernel_settings(structure, parameters)
    method = "GW" if findings.is_comparison else result.scheme_name
    title = " · ".join(filter(None, [f"{method}: {findings.system}", node.label or structure.label]))
    sections = {"Failed checks": _table(findings.checks())} if findings.failed_checks else {}
    if findings.study:
        sections["Result"] = _table(findings.headline())
        heading = f"{result.scheme_name} in detail" if findings.is_comparison else "The most refined point"
        if "bulk_modulus" in findings.study:
            sections["Result"] += _volumes(findings.study)
            sections["Terms of the errors"], heading = _error_terms(findings.study), "The point nearest to the minimum"
        else:
            sections["Result"] += _points(findings.study)
        sections[heading] = _table([("Run", findings.choice()), *findings.details()])
    else:
        sections["Result"] = _table(findings.headline() + findings.details())
    if levels := findings.levels():
        # A line may break between two levels, and not within one.
        rows = ((name, re.sub("(?<!,) ", "\N{NO-BREAK SPACE}", text)) for name, text in levels)
        sections["Levels at the named points"] = _table(rows) + (
            f"<p>In eV from {'μ' if result.is_metal else 'the valence edge'}, with the errors of continuation and "
            "interpolation. Those of mesh and basis come on top.</p>"
        )
    if result.levels and (findings.is_comparison or not findings.study):
        sections["Levels, in eV"] = _table((vars(own).values() for own in result.levels), list(Level.model_fields))
    sections["Plots"] = "".join(_image(name, figure) for name, figure in findings.figures().items())
    sections["Settings of the solver"] = f"<pre>{escape(as_toml(settings))}</pre>"
    sections["Provenance"] = _table(
        [
            ("this node", node.uuid, node.description),
            ("structure", structure.uuid, structure.label),
            *((own.process_label, own.uuid, own.inputs.code.full_label) for own in calculations),
        ]
    )
    sections["Versions"] = _table(
        [*result.versions.items(), ("aiida-scgw (this report)", __version__), ("aiida-core", aiida.__version__)]
    )
    # The solver's job is not told the keys of the spectra.
    spectra = kernel_settings(structure, job.inputs.parameters.get_dict()).spectra
    paragraph, bibtex = methods(
        result, settings.model_copy(update={"spectra": spectra}), findings.schemes(), findings.study
    )
    sections["Methods"] = f"<p>{escape(paragraph)}</p>\n<pre>{escape(bibtex)}</pre>"
    body = "\n".join(f"<h2>{escape(name)}</h2>\n{content}" for name, content in sections.items())
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width">\n'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; style-src '
        "'unsafe-inline'\">\n"
        f"<title>{escape(title)}</title><style>{STYLE}</style></head>\n<body><h1>{escape(title)}</h1>\n{body}\n</body></html>\n"
    )
