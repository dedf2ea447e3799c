"""What the workflows and commands make of runs with ladders. The runs themselves are stand-ins."""

import pytest
from aiida.plugins import WorkflowFactory

from aiida_scgw import queries
from aiida_scgw.cli.data import data
from aiida_scgw.findings import Findings
from aiida_scgw.functions.basis import anchor
from tests.plugin.conftest import builder_for, report_of
from tests.plugin.stand_ins import output_of, replace_children, run_here
from tests.support import systems
from tests.support.systems import changed

METAL = {"is_metal": True, "vbm_ev": None, "cbm_ev": None, "gap_ev": 0.0, "mesh_gap_ev": 0.0}


def compared(code, monkeypatch, beta, changes):
    replace_children(monkeypatch, code, lambda _: changes)
    node = run_here(builder_for(WorkflowFactory("scgw.compare"), code, changed(systems.HELIUM, solver={"beta": beta})))
    assert node.is_finished_ok, report_of(node)
    return node


def test_a_comparison_and_the_queries_tell_the_ladders_from_plain_qsgw(code, monkeypatch):
    node = compared(code, monkeypatch, 81, {"qsgw_mode": "b"})
    rows = {row["name"]: row["gap"] for row in node.outputs.study["schemes"]}
    plain, with_ladders = (Findings.of(node, scheme).result for scheme in ("qsgw", "qsgw+ladder"))
    assert rows["QSGW, mode B"] == plain.gap_ev != rows["QSGW with ladders, mode B"] == with_ladders.gap_ev
    assert "qsgw or qsgw+ladder" in output_of(data, "show", node.pk)
    assert len(queries.find_results(beta=81, scheme="qsgw")) == 2
    (found,) = queries.find_results(beta=81, screening="ladder")
    assert found.gap_ev == pytest.approx(with_ladders.gap_ev)
    assert output_of(data, "list", "--beta", 81).count("qsgw+ladder") == 1


def test_a_comparison_of_a_metal_leaves_them_out(code, monkeypatch):
    node = compared(code, monkeypatch, 82, METAL)
    assert [point["screening"] for point in node.outputs.study["points"]] == ["rpa"] * 3
    assert "QSGW with ladders is left out" in report_of(node)


def test_a_mesh_study_of_the_rpa_does_not_correct_a_sweep_with_ladders():
    earlier = {"kmesh": [2, 2, 2], "finite_size": "screened", "scheme": "qsgw"}
    assert anchor({"points": [earlier]}, earlier | {"screening": "rpa"}) == earlier
    assert anchor({"points": [earlier]}, earlier | {"screening": "ladder"}) is None
