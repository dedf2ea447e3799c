"""Every workflow end to end: the real kernel on a small solid, through the daemon."""

import csv
import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from aiida import orm
from aiida.cmdline.commands.cmd_verdi import verdi
from aiida.plugins import WorkflowFactory
from click.testing import CliRunner

from aiida_scgw import queries
from aiida_scgw.cli import main
from tests.plugin.conftest import builder_for, jobs_of, report_of, wait_until
from tests.support import systems
from tests.support.runs import write_input
from tests.support.systems import changed

Bands, Kmesh, Tdl, Bases, Thermo = (
    WorkflowFactory(f"scgw.{name}") for name in ("bands", "kmesh_convergence", "tdl", "basis_sweep", "thermodynamics")
)
HELIUM = changed(systems.HELIUM, solver={"energy_tolerance": 1e-7})
HOSTILE = '=1+1 <script>alert("x")</script>'


def computed(node):
    return [job for job in jobs_of(node) if not job.base.caching.is_created_from_cache]


def invoke(command, *arguments):
    done = CliRunner().invoke(command, list(map(str, arguments)))
    assert done.exit_code == 0, (done.output, done.exception)
    return done.stdout


@pytest.fixture(scope="module")
def bands(finish, code):
    builder = builder_for(
        Bands, code, HELIUM, solve_options={"resources": {"num_machines": 1, "num_mpiprocs_per_machine": 2}}
    )
    builder.structure.label = HOSTILE
    return finish(builder)


@pytest.fixture(scope="module")
def tdl(finish, code, bands):
    builder = builder_for(Tdl, code, HELIUM)
    builder.meshes = [2, 3]
    return finish(builder)


def test_bands_gives_the_kernels_numbers(bands, solved):
    assert bands.is_finished_ok, report_of(bands)
    result = bands.outputs.output_parameters
    assert result["converged"] and result["energy"]["total"] == pytest.approx(solved(systems.HELIUM).energy, abs=1e-6)
    energies = bands.outputs.band_structure.get_bands()
    # The edges are sought in the whole zone, and one lies between two of the path's ten points.
    assert 0 <= energies[:, 1].min() - energies[:, 0].max() - bands.outputs.gap.value < 0.02
    assert bands.outputs.spectral_function.get_array("spectral_function").shape == (1, 10, 101)
    (solve,) = jobs_of(bands, "solve")
    assert os.path.islink(f"{solve.get_remote_workdir()}/integrals_folder")  # noqa: PTH114
    assert not any(name.endswith(".h5") for job in jobs_of(bands) for name in job.outputs.retrieved.list_object_names())
    best = bands.outputs.output_parameters["best_estimate"]
    assert f"The gap is {best['gap_ev']:.3f} ± " in report_of(bands)
    assert f"(best estimate; raw {bands.outputs.gap.value:.3f})" in report_of(bands)


def test_verdi_commands(bands, tmp_path):
    (solve,) = jobs_of(bands, "solve")
    assert json.loads(invoke(verdi, "calcjob", "res", solve.pk))["converged"] is True
    assert "on 2 rank(s)" in invoke(verdi, "calcjob", "outputcat", solve.pk)
    gap, pk = f"{bands.outputs.gap.value:.3f}", bands.outputs.output_parameters.pk
    assert gap in invoke(verdi, "data", "scgw", "list", "--formula", "He", "--kmesh", "2", "--converged")
    assert "Total results: 0" in invoke(verdi, "data", "scgw", "list", "--formula", "Xe")
    shown = invoke(verdi, "data", "scgw", "show", bands.pk, "--chain")
    assert gap in shown and "IntegralsCalculation" in shown and "StructureData" in shown
    rows = {int(row["pk"]): row for row in csv.DictReader(io.StringIO(invoke(verdi, "data", "scgw", "export")))}
    assert rows[pk]["label"] == f"'{HOSTILE}" and float(rows[pk]["energy"]) < 0
    assert solve.outputs.output_parameters.pk not in rows, "a solve with spectra is listed once"
    invoke(verdi, "data", "scgw", "export", "-o", tmp_path / "all.json")
    assert HOSTILE in [row["label"] for row in json.loads((tmp_path / "all.json").read_text())]
    invoke(verdi, "data", "scgw", "plot", pk, "-o", tmp_path / "bands.pdf")
    assert (tmp_path / "bands.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.long
def test_report_is_self_contained_and_keeps_labels_as_text(bands, tdl, tmp_path):
    for node, images in (bands, 3), (tdl, 4):
        invoke(main, "report", node.pk, "-o", tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        assert page.count('src="data:image/png') == page.count("src=") == images and "href=" not in page
        assert (
            "<script" not in page
            and f"{node.outputs.gap.value:.3f} ±" in page
            and "pyscf" in page
            and "beta = 25" in page
        )
        assert node is tdl or "&lt;script&gt;" in page


@pytest.mark.long
def test_tdl_extrapolates_both_treatments_on_shared_integrals(tdl):
    assert tdl.is_finished_ok, report_of(tdl)
    assert (len(jobs_of(tdl, "integrals")), len(jobs_of(tdl, "solve"))) == (2, 4)
    study = tdl.outputs.study.get_dict()
    assert tdl.outputs.gap.value == study["fits"]["exchange"]["gap"]["value"]
    assert "two meshes" in study["gap"]["doubt"] and "not fixed" in report_of(tdl)
    assert abs(study["head_minus_exchange"]) < study["gap"]["error"]
    assert study["head_minus_exchange"] == pytest.approx(study["fits"]["head"]["gap"]["value"] - tdl.outputs.gap.value)


@pytest.mark.long
def test_caching_computes_only_what_is_new(finish, code, tdl):
    builder = builder_for(Tdl, code, HELIUM)
    builder.meshes, builder.compare = [2, 3], orm.Bool(False)
    again = finish(builder)
    assert len(jobs_of(again)) == 6 and not computed(again)
    assert again.outputs.gap.value == pytest.approx(tdl.outputs.gap.value)
    builder.meshes = [2, 3, 4]
    more = finish(builder)
    assert [job.inputs.parameters["structure"]["kmesh"] for job in computed(more)] == [[4, 4, 4]] * 3
    assert len(more.outputs.study["gap"]["residuals"]) == 3


WALK = """
import sys
from aiida import orm
from aiida.manage.configuration import create_profile, get_config, load_profile
from aiida.tools.archive import import_archive
from aiida_scgw.queries import structure_behind
config = get_config(create=True)
create_profile(config, name="empty", email="a@localhost", storage_backend="core.sqlite_dos", storage_config={})
load_profile("empty")
assert orm.QueryBuilder().append(orm.Node).count() == 0
import_archive(sys.argv[1])
print(structure_behind(orm.load_node(sys.argv[2])).uuid)
"""


@pytest.mark.long
def test_from_an_extrapolated_gap_back_to_the_structure(tdl, tmp_path):
    labels = {getattr(node, "process_label", None) for node in queries.chain_behind(tdl.outputs.gap)}
    assert {
        "extrapolate",
        "SpectraCalculation",
        "SolveCalculation",
        "IntegralsCalculation",
        "update_parameters",
    } <= labels
    assert queries.structure_behind(tdl.outputs.gap).uuid == tdl.inputs.structure.uuid
    invoke(verdi, "archive", "create", "-N", tdl.outputs.gap.pk, "--", tmp_path / "gap.aiida")
    arguments = sys.executable, "-c", WALK, tmp_path / "gap.aiida", tdl.outputs.gap.uuid
    done = subprocess.run(arguments, env=os.environ | {"AIIDA_PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.stdout.split()[-1:] == [tdl.inputs.structure.uuid], done.stderr


@pytest.mark.long
@pytest.mark.parametrize("tolerance, settles", [(1.0, True), (1e-9, False)])
def test_kmesh_convergence_settles_or_says_that_it_did_not(finish, code, tdl, tolerance, settles):
    builder = builder_for(Kmesh, code, HELIUM)
    builder.quantity, builder.energy_tolerance, builder.max_meshes = (
        orm.Str("energy"),
        orm.Float(tolerance),
        orm.Int(3 if settles else 2),
    )
    node = finish(builder)
    assert node.exit_status == (0 if settles else 410), report_of(node)
    assert node.outputs.study["converged"] is settles
    assert [point["kmesh"] for point in node.outputs.study["points"]] == [[2, 2, 2], [3, 3, 3]]
    assert node.outputs.output_parameters["system"]["kmesh"] == [3, 3, 3]


@pytest.mark.long
def test_basis_sweep_survives_an_unknown_basis_and_gives_a_budget(finish, code, tdl):
    builder = builder_for(Bases, code, HELIUM)
    builder.bases, builder.mesh_study = ["gth-dzvp", "gth-nonsense", "gth-dzv"], tdl.outputs.study
    node = finish(builder)
    assert node.is_finished_ok, report_of(node)
    (missing,), (small, large) = node.outputs.study["missing"], node.outputs.study["points"]
    assert "gth-nonsense" in missing["name"] and "neither a known basis set" in missing["reason"]
    estimate = node.outputs.estimate
    corrected = large["gap"] + large["basis_shift"]
    assert node.outputs.gap.value == pytest.approx(tdl.outputs.gap.value + corrected - small["gap"])
    assert estimate["budget"]["basis"] >= large["basis_error"] > 0
    assert node.outputs.study["gap"]["error"] == pytest.approx(abs(large["gap"] - small["gap"]))
    assert node.outputs.study["best_estimate"]["gap_ev"] == pytest.approx(large["best_estimate"]["gap_ev"])
    assert estimate["gap"]["error"] == pytest.approx(np.linalg.norm(list(estimate["budget"].values())))
    assert "Error from basis" in invoke(verdi, "data", "scgw", "show", node.pk)


@pytest.mark.long
def test_thermodynamics_runs_a_series_on_one_set_of_integrals(finish, code, tmp_path):
    builder = builder_for(Thermo, code, systems.HELIUM)
    builder.betas = [3.0, 3.1, 3.05]
    node = finish(builder)
    assert node.is_finished_ok, report_of(node)
    assert len(jobs_of(node, "integrals")) == 1
    assert ["parent_folder" in job.inputs for job in jobs_of(node, "solve")] == [False, True, True]
    assert len(node.outputs.study["specific_heat"]) == 2 and 0 < node.outputs.study["largest_mismatch"] < 0.01
    invoke(verdi, "data", "scgw", "plot", node.pk, "-o", tmp_path / "series.svg")


@pytest.mark.long
def test_launch_submits_a_file_and_a_cleaned_job_is_recomputed(daemon, computer, tmp_path):
    (tmp_path / "H2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.75\n")
    invoke(main, "setup")

    def launch(*more):
        output = invoke(
            main,
            "launch",
            "bands",
            tmp_path / "H2.xyz",
            "-d",
            "-s",
            "hamiltonian.basis=6-31g",
            "-s",
            "solver.beta=50",
            *more,
        )
        node = orm.load_node(int(output.split()[-1].strip("`")))
        wait_until(lambda: node.is_sealed)
        assert node.is_finished_ok, report_of(node)
        return node

    first = launch("--input", "clean_workdir=true")
    assert (
        first.outputs.solution_folder.is_empty
        and first.outputs.gap.value > 10
        and "band_structure" not in first.outputs
    )
    assert len(computed(launch())) == 3


@pytest.mark.long
def test_launch_compare_runs_all_schemes_on_one_set_of_integrals(daemon, code, solved, tmp_path, monkeypatch):
    values = changed(systems.HELIUM, solver={"start": "lda", "beta": 60}, spectra={"points": 10, "energies": 101})
    monkeypatch.chdir(tmp_path)
    shown = invoke(main, "launch", "compare", write_input(values, tmp_path), "-X", code.full_label, "-P", "fast")
    node = orm.load_node(int(re.search(r"stored as process (\d+)", shown)[1]))
    assert (len(jobs_of(node, "integrals")), len(jobs_of(node, "solve"))) == (1, 4)
    rows = node.outputs.study["schemes"]
    assert [row["name"] for row in rows] == ["LDA", "G₀W₀@LDA", "QSGW, mode B", "QSGW with ladders, mode B", "scGW"]
    schemes = ("g0w0", "rpa"), ("qsgw", "rpa"), ("qsgw", "ladder"), ("scgw", "rpa")
    for row, (scheme, screening) in zip(rows[1:], schemes, strict=True):
        expected = solved(changed(values, solver={"scheme": scheme, "screening": screening})).result.mesh_gap_ev
        assert row["mesh_gap"] == pytest.approx(expected, abs=1e-4)
        (found,) = queries.find_results(beta=60, scheme=scheme, screening=screening)
        assert found.gap_ev == row["gap"] and (found.energy is None) == (scheme != "scgw")
    assert all(f"Gap by {row['name']} (eV)" in shown and f"{row['gap']:.3f}" in shown for row in rows)
    assert (tmp_path / f"scgw-{node.pk}-study.png").read_bytes().startswith(b"\x89PNG")
    assert "g0w0@lda" in invoke(verdi, "data", "scgw", "list", "--scheme", "G0W0")
    assert "qsgw+ladder" in invoke(verdi, "data", "scgw", "list", "--screening", "ladder")
    assert "Error from ladder_window" in invoke(verdi, "data", "scgw", "show", node.pk, "--scheme", "qsgw+ladder")
    assert "ladder_window" not in invoke(verdi, "data", "scgw", "show", node.pk, "--scheme", "qsgw")
    for own, text in (node, "QSGW, mode B"), (jobs_of(node, "spectra")[-1], "sigma_c_ev"):
        invoke(main, "report", own.pk, "-o", tmp_path / "report.html")
        assert text in (tmp_path / "report.html").read_text()


@pytest.mark.long
def test_sweeps_go_without_an_energy_where_the_scheme_has_none(finish, code):
    values = changed(HELIUM, solver={"scheme": "g0w0", "finite_size": "screened"})
    limit, meshes = builder_for(Tdl, code, values), builder_for(Kmesh, code, values)
    limit.meshes, limit.compare, meshes.gap_tolerance = [2, 3], orm.Bool(False), orm.Float(10)
    for node in map(finish, (limit, meshes)):
        assert node.is_finished_ok, report_of(node)
        assert {point["scheme"] for point in node.outputs.study["points"]} == {"g0w0"}
        shown = invoke(verdi, "data", "scgw", "show", node.pk)
        assert "G₀W₀@HF" in shown and "Energy" not in shown
    meshes.quantity = orm.Str("energy")
    for builder in meshes, builder_for(Thermo, code, values):
        with pytest.raises(ValueError, match="only scGW"):
            finish(builder)
