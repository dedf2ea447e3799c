"""`scgw.gap`: its choices on made-up figures, and the whole of it on a small solid."""

import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory
from click.testing import CliRunner

from aiida_scgw import queries
from aiida_scgw.cli import main
from aiida_scgw.functions.gap import Step, budget_of
from aiida_scgw.workflows.series import Series
from tests.plugin.conftest import builder_for, jobs_of, report_of
from tests.support import systems
from tests.support.runs import write_input
from tests.support.systems import changed

Gap = WorkflowFactory("scgw.gap")
HELIUM = changed(
    systems.HELIUM,
    structure={"kmesh": 3},
    solver={"finite_size": None, "energy_tolerance": 1e-5},
    spectra={"path": "GAMMA-X", "points": 25, "energies": 11},
)
BASES = ["gth-dzv", "gth-dzvp", "gth-tzv2p"]


def point(gap, mesh_error, basis_error=0.07, basis_shift=0.0):
    small = {f"{name}_error": 0.0 for name in ("thc", "convergence", "continuation", "interpolation")}
    errors = {"mesh_error": mesh_error, "total_error": mesh_error, "basis_error": basis_error}
    return small | errors | {"gap": gap, "mesh_gap": gap + 0.2, "basis_shift": basis_shift}


@pytest.mark.parametrize("gaps", [(1.87, 1.54, 1.55), (2.97, 2.90, 2.96), (5.19, 4.59, 4.50), (4.87, 4.58, 4.46)])
def test_the_error_after_two_bases_covers_the_third(gaps):
    """Si, AlP, ZnO and ZnS in Phys. Rev. B 106, 235104, as if each run's own correction had missed it all."""
    points = {Step(0, size): point(gap, 0.1) for size, gap in enumerate(gaps[:2])}
    assert budget_of(points)["basis"] >= round(abs(gaps[2] - gaps[1]), 2)


def test_the_budget_takes_each_error_from_its_own_series():
    points = {Step(0, 0): point(2.0, 0.3, 0.25, -0.2), Step(2, 0): point(1.8, 0.04, 0.25, -0.2)}
    assert budget_of(points)["basis"] is None
    assert budget_of(points | {Step(0, 1): point(1.8, 0.3)})["basis"] == 0.07, "two bases can agree by chance"
    points |= {Step(0, 1): point(1.8, 0.31), Step(0, 2): point(1.75, 0.32, 0.04)}
    assert budget_of(points) == pytest.approx({"mesh": 0.04, "basis": 0.04, "transfer": 0.02, "numerics": 0})
    points[Step(0, 2)] = point(1.6, 0.32, 0.04)
    assert budget_of(points)["basis"] == pytest.approx(0.15), "a step beyond both errors shows that they are too small"


@pytest.mark.parametrize(
    "budget, hours, step, stuck",
    [
        ({"mesh": 0.2, "basis": None}, 9, Step(0, 2), set()),
        ({"mesh": 0.2, "basis": 0.2}, 9, Step(2, 0), set()),
        ({"mesh": 0.06, "basis": 0.3}, 9, Step(0, 2), set()),
        ({"mesh": 0.01, "basis": 0.01, "transfer": 0.2}, 9, Step(1, 1), set()),
        ({"mesh": 0.2, "basis": 0.3}, 1.5, Step(2, 0), {"basis"}),
        ({"mesh": 0.06, "basis": 0.3}, 1.5, None, {"basis"}),
        ({"mesh": 0.01, "basis": 0.01, "numerics": 0.2}, 9, None, {"numerics"}),
    ],
)
def test_the_next_run_attacks_most_error_for_its_time(code, budget, hours, step, stuck):
    builder = builder_for(Gap, code, HELIUM)
    series = Series({**builder, "bases": orm.List(BASES), "accuracy": orm.Float(0.1), "max_hours": orm.Float(hours)})
    costs = {own.label: {"refusal": None, "seconds": 1000 * (1 + own.mesh + 3 * own.basis)} for own in series.points()}
    chosen, reasons = series.next_step([Step(0, 0), Step(1, 0), Step(0, 1)], [], budget, {"predictions": costs})
    assert (chosen, reasons.keys()) == (step, stuck)


def test_a_dry_run_prints_the_plan_and_stores_nothing(code, tmp_path):
    before = orm.QueryBuilder().append(orm.Node).count()
    arguments = [str(write_input(HELIUM, tmp_path)), "-X", code.full_label, "--basis", "gth-dzv", "--basis", "gth-none"]
    done = CliRunner().invoke(main, ["launch", "gap", *arguments, "--accuracy", "0.05", "--dry-run"])
    assert done.exit_code == 0 and "within 0.05 eV" in done.output, done.output
    assert "gth-dzv on 4x4x4" in done.output and "out of reach  gth-none on 3x3x3" in done.output
    assert orm.QueryBuilder().append(orm.Node).count() == before


@pytest.mark.long
def test_end_to_end(finish, code, tmp_path):
    builder = builder_for(Gap, code, HELIUM)
    builder.bases, builder.accuracy = BASES[:2], 1.0
    node = finish(builder)
    assert node.is_finished_ok and "Plan for a gap" in report_of(node), report_of(node)
    study, solves = node.outputs.study, jobs_of(node, "solve")
    assert study["is_met"] and 0 < study["budget"]["basis"] < study["gap"]["error"] <= 1.0
    assert ["parent_folder" in job.inputs for job in solves] == [False] + [True] * (len(solves) - 1)
    assert {job.pk for job in solves} <= {own.pk for own in queries.chain_behind(node.outputs.gap)}
    assert CliRunner().invoke(main, ["report", str(node.pk), "-o", tmp_path / "page.html"]).exit_code == 0
    assert "with the errors of mesh and basis" in (tmp_path / "page.html").read_text()

    builder.bases, builder.accuracy = BASES[:1], 0.35
    stuck = finish(builder)
    assert stuck.exit_status == 410 and "error from the basis stays" in stuck.exit_message, report_of(stuck)
    study = stuck.outputs.study
    assert not study["is_met"] and study["gap"]["error"] is None and study["budget"]["mesh"] <= 0.175
    assert [point["kmesh"][0] for point in study["points"]][:2] == [3, 4]
