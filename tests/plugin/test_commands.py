"""What the commands choose and print, on stored nodes."""

import csv
import re
import shlex

import ase.io
import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory
from ase.build import bulk
from click.testing import CliRunner

from aiida_scgw import queries, report
from aiida_scgw.cli import main
from aiida_scgw.cli.data import data
from aiida_scgw.findings import Findings
from aiida_scgw.local_runs import LocalRuns
from tests.plugin.conftest import builder_for, report_of, split
from tests.plugin.stand_ins import output_of, replace_children, result_with, run_here, stored_bands, stored_chain
from tests.support import systems


def test_the_scheme_of_a_comparison_is_chosen_and_named(code, monkeypatch, tmp_path):
    replace_children(monkeypatch, code, lambda _: {})
    builder = builder_for(WorkflowFactory("scgw.compare"), code, systems.HELIUM)
    node = run_here(builder)
    monkeypatch.setattr(Findings, "figures", lambda _: {})
    for options, name, gap in ([], "scGW", 20.125), (["--scheme", "G0W0"], "G₀W₀", 18.125):
        assert f"This is {name} in" in output_of(data, "spectra", node.pk, "-o", tmp_path, *options)
        row = next(csv.DictReader((tmp_path / "bands.csv").read_text().splitlines()))
        assert float(row["energy_ev"]) == gap
        output_of(main, "report", node.pk, "-o", tmp_path / "page.html", *options)
        assert re.search(f"<h2>{name}.* in detail</h2>", (tmp_path / "page.html").read_text())
    single = node.outputs.study.creator.inputs.scgw
    refused = CliRunner().invoke(data, ["spectra", str(single.pk), "--scheme", "g0w0"])
    assert refused.exit_code and "no result by g0w0" in refused.output


def test_one_bar_is_rounded_in_one_way(code, monkeypatch):
    replace_children(monkeypatch, code, lambda _: {"gap_total_error_ev": 0.1241})
    node = run_here(builder_for(WorkflowFactory("scgw.bands"), code, systems.HELIUM))
    title = Findings.of(node).figures()["bands"].get_suptitle()
    for text in report_of(node), output_of(data, "show", node.pk), title:
        assert re.findall(r"20\.1\d* (?:eV, )?± ([\d.]+)", text) == ["0.125"]


def test_a_formula_is_printed_as_chemists_write_it_and_found_in_any_order(code, monkeypatch):
    structure, parameters = orm.StructureData(ase=bulk("ZnS", "zincblende", 5.41)), orm.Dict({})
    old, _ = (stored_bands(code, structure, parameters, result_with({"formula": own})) for own in ("SZn", "ZnS"))
    for asked in "ZnS", "SZn", "S2Zn2":
        assert [row.formula for row in queries.find_results(asked)] == ["ZnS", "ZnS"]
    failed = stored_chain("bands", {"structure": structure, "parameters": parameters}, {}, status=401)
    orm.Group("blendes").store().add_nodes([old, failed])
    assert [row.formula for row in queries.find_batch("blendes")] == ["ZnS", "ZnS"]
    assert Findings.of(old).figures()["dos"].axes[0].get_title().startswith("ZnS")
    monkeypatch.setattr(Findings, "figures", lambda _: {})
    assert "ZnS" in output_of(data, "show", old.pk) and "<h1>scGW: ZnS" in report.render(old)


@pytest.mark.parametrize("formula", ["h2", "Xx", "F-", "2", "", "Si(", "H0"])
def test_what_is_no_formula_is_refused_with_the_reason(formula):
    done = CliRunner().invoke(data, ["list", "--formula", formula])
    assert done.exit_code and f"'{formula}' is not a formula" in done.output


def test_a_label_of_several_runs_means_the_latest(code):
    structure, parameters = split(systems.HELIUM)
    for beta in 61, 62:
        stored_bands(code, structure, orm.Dict(parameters), result_with(beta=beta), label="twice")
    assert re.search(r"β \(1/Ha\) +62", output_of(data, "show", "twice"))


@pytest.fixture
def run_batch(code, monkeypatch):
    """Each work chain is finished at once, and fails if it is of argon."""

    def schedule(_, builder):
        inputs = {"structure": builder.structure, "parameters": builder.parameters}
        return stored_chain(
            "bands", inputs, {}, builder.metadata.label, 401 * ("Ar" in builder.structure.get_formula())
        )

    monkeypatch.setattr(LocalRuns, "__init__", lambda self: vars(self).update(_processes=[], _is_interrupted=False))
    monkeypatch.setattr(LocalRuns, "schedule", schedule)
    monkeypatch.setattr(LocalRuns, "sleep", lambda *_: None)

    def run(folder, group):
        return CliRunner().invoke(
            main, ["batch", "bands", str(folder), "-X", code.full_label, "-P", "fast", "-G", group]
        )

    return run


def test_a_batch_succeeds_once_its_bad_files_are_deleted(run_batch, tmp_path):
    group = "my gases (it's two)"
    for element in "He", "Ar":
        ase.io.write(tmp_path / f"{element}.cif", bulk(element, "fcc", 4.0))
    (tmp_path / "broken.cif").write_text("data_x\n_cell_length_a 3\n")
    assert run_batch(tmp_path, group).exit_code == 1
    (tmp_path / "broken.cif").unlink()
    assert run_batch(tmp_path, group).exit_code == 1
    assert {row.label: row.state for row in queries.find_batch(group)} == {"Ar.cif": "failed", "He.cif": "finished"}
    (tmp_path / "Ar.cif").unlink()
    done = run_batch(tmp_path, group)
    assert done.exit_code == 0 and "Submitting 0 of 1" in done.output


def test_the_hint_of_a_batch_can_be_pasted_and_another_folders_refusal_stays(run_batch, tmp_path):
    group = "two folders (it's so)"
    for name in "first", "second":
        (tmp_path / name).mkdir()
        (tmp_path / name / f"{name}.cif").write_text("data_x\n")
        done = run_batch(tmp_path / name, group)
    assert shlex.split(done.output.partition("as CSV: ")[2])[3:6] == ["table", group, "--output"]
    assert [row.label for row in queries.find_batch(group)] == ["first.cif", "second.cif"]
