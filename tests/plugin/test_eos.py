"""`scgw.eos`: on stand-ins with a known curve, and from end to end."""

import numpy as np
import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory
from ase.eos import EquationOfState, birchmurnaghan
from ase.units import GPa, Hartree
from click.testing import CliRunner

from aiida_scgw import queries
from aiida_scgw.cli import main
from aiida_scgw.cli.data import data
from aiida_scgw.findings import Findings
from aiida_scgw.functions.eos import fit_equation_of_state
from aiida_scgw.queries.wording import equation_of_state_lines
from aiida_scgw.report import render
from aiida_scgw.study_plots import plot_study
from aiida_scgw.workflows.eos import other_mesh
from tests.plugin import stand_ins
from tests.plugin.conftest import builder_for, jobs_of, report_of, split
from tests.plugin.stand_ins import output_of, replace_children, result_with, run_here
from tests.support import systems
from tests.support.runs import write_input
from tests.support.systems import changed

Eos = WorkflowFactory("scgw.eos")
# Without a mesh or a method, each volume would choose its own.
HELIUM = changed(systems.HELIUM, structure={"kmesh": 3}, solver={"method": None})


def on_the_curve(volume, minimum):
    energy = birchmurnaghan(volume, -70.0, 200 * GPa, 4.5, minimum) / Hartree
    thermodynamics = result_with()["thermodynamics"] | {"free_energy": energy, "entropy_error": 1e-7}
    return {"thermodynamics": thermodynamics, "gap_ev": 20 - 4 * np.log(volume / 7)}


def on_a_curve(code, monkeypatch, volume, **inputs):
    """The minimum lies at this volume on the mesh of 3, and 1% higher on that of 2. The run at the factor 1 fails."""
    seen, stored_bands = [], stand_ins.stored_bands

    def failing_at_one(code, structure, parameters, result):
        if structure.get_cell_volume() == pytest.approx(6.75):
            return stand_ins.stored_chain("bands", {"structure": structure}, {}, status=402)
        return stored_bands(code, structure, parameters, result)

    def changes(settings):
        seen.append(settings)
        structure = settings.structure
        return on_the_curve(abs(np.linalg.det(structure.lattice)), volume * {3: 1, 2: 1.01}[structure.mesh[0]])

    monkeypatch.setattr(stand_ins, "stored_bands", failing_at_one)
    replace_children(monkeypatch, code, changes)
    builder = builder_for(Eos, code, HELIUM)
    builder.update(inputs, max_concurrent=orm.Int(5))
    return run_here(builder), seen


def test_the_study_has_the_curves_parameters_with_the_error_of_the_mesh(code, monkeypatch):
    node, seen = on_a_curve(code, monkeypatch, 7.1, volume_factors=[0.88, 0.94, 1, 1.06, 1.12, 1.18])
    assert node.is_finished_ok and "volume 1 on 3x3x3: left out" in report_of(node), report_of(node)
    assert [own.structure.mesh[0] for own in seen] == [3] * 6 + [2] * 3
    assert [own.solver.method for own in seen] == ["auto"] * 2 + ["df"] * 7
    study, constant = node.outputs.study, (4 * 7.1) ** (1 / 3)
    assert study["volume"] == pytest.approx({"value": 7.1, "error": 0.071}, rel=0.05)
    assert study["lattice_constants"] == [pytest.approx({"value": constant, "error": constant / 300}, rel=0.05)] * 3
    assert (study["bulk_modulus"]["value"], study["pressure_coefficient"]["value"]) == pytest.approx(
        (200, 20), rel=1e-5
    )
    assert study["gap"]["error"] >= study["points"][0]["total_error"]
    assert node.outputs.equilibrium_structure.get_cell_volume() == pytest.approx(7.1)
    assert Findings.of(node).job.inputs.structure.get_cell_volume() == pytest.approx(1.06 * 6.75)
    for text in report_of(node), output_of(data, "show", node.pk), (page := render(node)):
        assert f"{constant:.3f} ± 0.011" in text and "Bulk modulus" in text
    assert "@article{Birch1947" in page and "Terms of the errors" in page


def test_a_minimum_beyond_the_volumes_and_an_unchecked_mesh_are_told():
    factors = [1.1, 0.9, 0.95, 1.0, 1.05]
    results = {f"volume_{i}": orm.Dict(result_with(**on_the_curve(6.75 * own, 8.0))) for i, own in enumerate(factors)}
    outputs = fit_equation_of_state(split(HELIUM)[0], orm.List(factors), orm.List(), **results)
    lines = dict(equation_of_state_lines(study := outputs["study"].get_dict()))
    assert "add larger volume_factors" in lines["NO MINIMUM"] and "equilibrium_structure" not in outputs
    assert lines["Volume (Å³ per cell)"] == "8.00 (error unknown)" and plot_study(study).axes


def test_the_gap_at_the_fitted_volume_leads_with_its_best_estimate():
    edge = {"states_ev": -0.5, "screening_ev": 0.0, "orbitals_ev": 0.0}
    errors = {"states": 0.1, "screening": 0.0, "orbitals": 0.0, "core": 0.0}
    basis = {"valence": edge, "conduction": edge | {"states_ev": -0.8}, "errors": errors}
    best = dict.fromkeys(["gap_ev", "vbm_ev", "cbm_ev", "error_ev", "vbm_error_ev", "cbm_error_ev", "mesh_shift_ev"], 0)
    factors, changes = [0.9, 0.95, 1.0, 1.05, 1.1], {"best_estimate": best | {"basis": basis}, "dielectric": None}
    results = {
        f"volume_{place}": orm.Dict(result_with(**on_the_curve(6.75 * factor, 7.0), **changes))
        for place, factor in enumerate(factors)
    }
    study = fit_equation_of_state(split(HELIUM)[0], orm.List(factors), orm.List(), **results)["study"].get_dict()
    gaps = [line for line in equation_of_state_lines(study) if "at that volume" in line[0]]
    assert gaps == [
        ("Best estimate of the gap at that volume (eV)", "19.700 ± ?"),
        ("Raw gap at that volume (eV)", "20.000 (error unknown)"),
    ]
    assert "19.70 eV (best estimate)" in plot_study(study).axes[1].get_title()


def test_it_ends_at_once_when_too_few_volumes_can_succeed(code, monkeypatch):
    node, seen = on_a_curve(code, monkeypatch, 7.1)
    assert node.exit_status == 400 and "volume 1 on 3x3x3" in node.exit_message and len(seen) == 1


@pytest.mark.parametrize(
    "values, options, message",
    [
        (HELIUM, ["--scheme", "qsgw"], "only scGW has a total energy"),
        (HELIUM, ["--volume-factors", "0.9,1,1.1"], "give 5 or more"),
        (HELIUM, ["--volume-factors", "36,38,40,42,44"], "multiples of the structure's volume"),
        (HELIUM, ["--volume-factors", "0.9;1"], "not a list of numbers"),
        (changed(HELIUM, structure={"charge": 0.1}), [], "charged cell"),
        (systems.WATER, [], "a molecule has no volume"),
    ],
)
def test_what_has_no_equation_of_state_is_refused(code, tmp_path, values, options, message):
    done = CliRunner().invoke(
        main, ["launch", "eos", str(write_input(values, tmp_path)), "-X", code.full_label, "--dry-run", *options]
    )
    assert done.exit_code and message in done.output, done.output


def test_the_other_mesh_is_coarser_unless_that_is_one_point():
    assert [other_mesh(np.eye(3), [count] * 3)[0] for count in (1, 2, 3, 6)] == [2, 3, 2, 5]
    assert other_mesh(np.diag([3.0, 3.0, 6.0]), [6, 6, 3]) == [5, 5, 3]


@pytest.mark.long
def test_end_to_end(finish, code):
    """Solid helium, which this small basis binds."""
    values = changed(systems.HELIUM, structure=systems.fcc(3.6, ("He", 0), kmesh=2), solver={"beta": 40})
    builder = builder_for(Eos, code, values)
    builder.volume_factors, builder.check_mesh = [0.8, 0.9, 1.0, 1.1, 1.2], False
    builder.max_concurrent = orm.Int(5)
    node = finish(builder)
    assert node.is_finished_ok, report_of(node)
    solves, study = jobs_of(node, "solve"), node.outputs.study
    volumes = [job.inputs.structure.get_cell_volume() for job in solves]
    energies = [Hartree * job.outputs.output_parameters["energy"]["total"] for job in solves]
    volume, _, modulus = EquationOfState(volumes, energies, "birchmurnaghan").fit()
    assert study["volume"]["value"] == pytest.approx(volume, rel=5e-3)
    assert study["bulk_modulus"]["value"] == pytest.approx(modulus / GPa, rel=0.02)
    assert {job.pk for job in solves} <= {own.pk for own in queries.chain_behind(node.outputs.equilibrium_structure)}
