"""A failed check of any run reaches every headline, table and report."""

import csv
import re

import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory

from aiida_scgw import queries, report
from aiida_scgw.cli.data import data
from aiida_scgw.findings import Findings
from tests.plugin.conftest import builder_for, report_of, split
from tests.plugin.stand_ins import output_of, replace_children, result_with, run_here, stored_bands, stored_job
from tests.support import systems
from tests.support.runs import long_except
from tests.support.systems import changed

CHECK = "The moments are 0.0 and 0.0, where 1 and -1 were asked for."
HELIUM = changed(systems.HELIUM, solver={"beta": 77})
# For each workflow: its further inputs, and which run fails. In a study, that is not the one that is shown in detail.
STUDIES = {
    "bands": ({}, lambda settings: True),
    "tdl": ({"meshes": [2, 3], "compare": False}, lambda settings: settings.structure.mesh[0] == 2),
    "kmesh_convergence": ({}, lambda settings: settings.structure.mesh[0] == 2),
    "basis_sweep": ({"bases": ["gth-dzv", "gth-dzvp"]}, lambda settings: settings.hamiltonian.basis == "gth-dzv"),
    "gap": (
        {"bases": ["gth-dzv", "gth-dzvp"], "max_hours": 1.0, "accuracy": 50.0},
        lambda settings: settings.hamiltonian.basis == "gth-dzv",
    ),
    "compare": ({}, lambda settings: settings.solver.scheme == "g0w0"),
    "thermodynamics": ({"betas": [77.0, 76.0]}, lambda settings: settings.solver.beta == 77),
}
SOUND_BAR = {"gap_total_error_ev": 0.1, "gap_errors": {"mesh": 0.1, "thc": 0, "convergence": 0, "interpolation": 0}}
SHIFT = {"states_ev": -0.3, "screening_ev": 0.0, "orbitals_ev": 0.0}
SOUND_BAR["best_estimate"] = {
    **{"gap_ev": 20.125, "vbm_ev": -10.0, "cbm_ev": 10.125, "mesh_shift_ev": 0.0},
    **dict.fromkeys(["error_ev", "vbm_error_ev", "cbm_error_ev"], 0.2),
    "basis": {
        "valence": SHIFT,
        "conduction": SHIFT,
        "errors": dict.fromkeys(["states", "screening", "orbitals", "core"], 0.1),
    },
}


@pytest.fixture
def study(code, monkeypatch):
    def run(name, fails, **inputs):
        replace_children(monkeypatch, code, lambda settings: SOUND_BAR | {"failed_checks": [CHECK] * fails(settings)})
        builder = builder_for(WorkflowFactory(f"scgw.{name}"), code, HELIUM)
        for port, value in inputs.items():
            builder[port] = value if isinstance(value, orm.Node) else orm.to_aiida_type(value)
        node = run_here(builder)
        assert node.is_finished_ok, report_of(node)
        return node

    return run


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(Findings, "figures", lambda _: {})


@pytest.mark.parametrize("name", long_except(STUDIES, "bands", "tdl"))
def test_a_failed_check_of_any_run_reaches_the_headline(study, no_plots, tmp_path, name):
    inputs, fails = STUDIES[name]
    node = study(name, fails, **inputs)
    first, *others = output_of(data, "show", node.pk).splitlines()
    assert first.startswith("FAILED CHECK") and CHECK in first
    assert any(line.endswith("[FAILED CHECK]") for line in others), "the figure itself is marked"
    assert re.search(f"FAILED CHECK: .*{CHECK}", report_of(node).splitlines()[-1])
    assert re.search(f"</h1>\n<h2>Failed checks</h2>\n.*{CHECK}", report.render(node))
    if name != "bands":
        (stored,) = node.outputs.study["failed_checks"]
        assert stored.endswith(CHECK)

    orm.Group(label := f"checks of {name}").store().add_nodes(node)
    table = output_of(data, "table", label)
    assert "[FAILED CHECK]" in table and CHECK in table
    output_of(data, "table", label, "-o", tmp_path / "table.csv")
    (row,) = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert CHECK in row["failed_checks"]


@pytest.mark.long
def test_a_best_estimate_has_the_checks_of_its_mesh_study_and_a_sound_study_has_none(study):
    meshes = study("tdl", lambda settings: settings.structure.mesh[0] == 3, **STUDIES["tdl"][0])
    sweep = study("basis_sweep", lambda _: False, mesh_study=meshes.outputs.study, **STUDIES["basis_sweep"][0])
    assert re.search(r"Best estimate.*\[FAILED CHECK\]", output_of(data, "show", sweep.pk))
    assert "3x3x3" in sweep.outputs.estimate["failed_checks"][0] and CHECK in report_of(sweep)
    assert "FAILED" not in output_of(data, "show", sweep.outputs.study.pk)
    assert "FAILED CHECK" in Findings.of(meshes).figures()["study"].get_suptitle()


def bands_with(code, **changes):
    structure, parameters = split(HELIUM)
    return stored_bands(code, structure, orm.Dict(parameters), result_with(**changes))


def test_lists_exports_and_plots_show_a_failed_check(code, tmp_path):
    sound, failed = bands_with(code, beta=71), bands_with(code, beta=71, failed_checks=[CHECK, "=Another."])
    assert [row.failed_checks for row in queries.find_results(beta=71)] == [(), (CHECK, "=Another.")]
    listed = output_of(data, "list", "--beta", 71)
    assert listed.count("[FAILED CHECK]") == 1 and f"in {failed.outputs.output_parameters.pk}: {CHECK}" in listed
    rows = csv.DictReader(output_of(data, "export", "--beta", 71).splitlines())
    assert [row["failed_checks"] for row in rows] == ["", f"{CHECK} | =Another."]
    assert CHECK in output_of(data, "spectra", failed.pk, "-o", tmp_path)
    assert "FAILED CHECK" in Findings.of(failed).figures()["dos"].axes[0].get_title()
    assert "FAILED" not in output_of(data, "show", sound.pk)


def test_the_check_of_a_run_that_only_gave_the_start_does_not_count(code):
    structure, parameters = split(HELIUM)
    inputs = {"structure": structure, "parameters": orm.Dict(parameters)}
    start = stored_job(code, "solve", inputs, result_with({"orbitals": 99}, failed_checks=[CHECK]))
    job = stored_job(code, "solve", inputs | {"parent_folder": start.outputs.remote_folder}, result_with())
    shown = output_of(data, "show", job.pk)
    assert CHECK not in shown and "99 orbitals" not in shown


def test_a_molecule_is_never_called_a_metal(code, no_plots):
    gapless = {"is_metal": True, "gap_ev": 0.0, "mesh_gap_ev": 0.0, "vbm_ev": None, "cbm_ev": None, "bands": None}
    molecule = bands_with(code, system={"space_group": None}, beta=72, **gapless)
    orm.Group("a molecule").store().add_nodes(molecule)
    for arguments in ("show", molecule.pk), ("table", "a molecule"), ("list", "--beta", 72):
        shown = output_of(data, *arguments)
        assert "metal" not in shown and "FAILED CHECK" in shown and "unrestricted" in shown
    page = report.render(molecule).replace("polarise_metals", "")  # a key of the input
    assert "metal" not in page and not queries.find_batch("a molecule")[0].is_metal

    crystal = bands_with(code, beta=73, **gapless)
    assert "metal" in output_of(data, "list", "--beta", 73) and "a metal" in output_of(data, "show", crystal.pk)


def test_an_ion_is_told_from_the_neutral_system(code):
    _, ion = (bands_with(code, system={"formula": "F", "charge": charge}, beta=74) for charge in (0, -1))
    assert [row.charge for row in queries.find_results("F", beta=74)] == [0, -1]
    assert [row.pk for row in queries.find_results("F", charge=-1)] == [ion.outputs.output_parameters.pk]
    assert output_of(data, "list", "--beta", 74).count("F (charge -1)") == 1
    assert "charge -1" not in output_of(data, "list", "--beta", 74, "--charge", 0)
    orm.Group("an ion").store().add_nodes(ion)
    assert "F (charge -1)" in output_of(data, "table", "an ion") and "F (charge -1)" in output_of(data, "show", ion.pk)
