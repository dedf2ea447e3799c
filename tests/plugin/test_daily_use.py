"""Plans, the standing of a running job, the columns of the list, the summary of the bands, and the methods."""

import csv
import html
import json
import re
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest
import yaml
from aiida import orm
from aiida.common.datastructures import CalcJobState
from aiida.common.links import LinkType
from aiida.engine import ProcessState
from aiida.plugins import WorkflowFactory

from aiida_scgw import job_status, queries
from aiida_scgw.cli import dry_run, main
from aiida_scgw.cli.data import data
from aiida_scgw.cli.dry_run import plan_lines
from aiida_scgw.cli.recipe import WORKFLOWS
from aiida_scgw.findings import Findings
from aiida_scgw.report import render
from scgw_kernel.errors import InputError
from scgw_kernel.time_left import time_left_line
from tests.plugin.conftest import builder_for, split
from tests.plugin.stand_ins import output_of, result_with, stored_bands, stored_job
from tests.support import systems
from tests.support.runs import write_input
from tests.support.systems import changed

ROOT = Path(__file__).parents[2]
COST = {"seconds": 60, "integrals_seconds": 25, "spectra_seconds": 5, "memory_gb": 1, "orbitals": 8, "refusal": None}
MASS = {"band": 1, "along": {"X": 0.9}, "principal": [0.9, 0.2, 0.2], "axes": [[0, 1, 0], [1, 0, 0], [0, 0, 1]]}
LEVELS = {"energies_ev": [-12.0, -1e-9, 0.0, 3.0, 70.0], "errors_ev": [0.5, 0.001, 0.001, 0.02, 5.0]}


def with_summary(**changes):
    result = result_with(**changes)
    result["bands"]["vbm"] |= {"label": "GAMMA", "masses": [{"band": 0, "along": {"X": 0.3, "L": None}}]}
    result["bands"]["cbm"] |= {"label": None, "kpoint": [0.1, 0.2, 0.3], "masses": [MASS]}
    result["bands"] |= {
        "valence_width_ev": 12.0,
        "valence_width_error_ev": 0.5,
        "d_bands": [{"kind": "Zn", "centre_ev": -7.5, "electrons": 9.9}],
        "points": [{"label": "GAMMA", "kpoint": [0, 0, 0], "spin": 0, "first_band": 0, **LEVELS}],
        "dos_kmesh": [20, 20, 20],
    }
    return result


def bands_of(code, values, result, label=""):
    structure, overrides = split(values)
    return stored_bands(code, structure, orm.Dict(overrides), result, label)


# For each workflow under `fast`: its runs, those that may not be needed, and those that share integrals.
PLANS = {
    "bands": (1, 0, 0),
    "compare": (4, 1, 3),
    "kmesh_convergence": (4, 2, 0),
    "tdl": (6, 0, 3),
    "basis_sweep": (2, 0, 0),
    "thermodynamics": (4, 0, 3),
    "eos": (8, 0, 0),
}


@pytest.mark.parametrize("name", sorted(set(WORKFLOWS) - {"gap"}))
def test_every_workflow_has_a_plan(code, monkeypatch, name):
    monkeypatch.setattr(dry_run, "_forecast", lambda _, runs: {"threads": 1, "predictions": dict.fromkeys(runs, COST)})
    _, *lines = dry_run.plan_here(builder_for(WorkflowFactory(f"scgw.{name}"), code, systems.HELIUM))
    assert (len(set(lines)), *(sum(words in line for line in lines) for words in ("if needed", "earlier"))) == PLANS[
        name
    ]


def test_a_plan_counts_shared_integrals_once():
    points = [{"name": "a"}, {"name": "b", "shares": "a"}, {"name": "c", "is_optional": True}, {"name": "d"}]
    points = [point | {"label": point["name"]} for point in points]
    forecast = {"threads": 2, "predictions": dict.fromkeys("abc", COST) | {"d": {"refusal": "too large"}}}
    lines = plan_lines(points, forecast, has_spectra=True)
    assert "at least 95 s, and 3 min for all" in lines[0] and "out of reach  d: too large" in lines[-1]
    assert plan_lines(points[:2], forecast, has_spectra=False)[0].endswith(": 85 s.")
    with pytest.raises(InputError, match="too large"):
        plan_lines(points[3:], forecast, has_spectra=True)


def test_a_dry_run_stores_nothing(code, tmp_path):
    before = orm.QueryBuilder().append(orm.Node).count()
    text = output_of(main, "launch", "eos", write_input(systems.HELIUM, tmp_path), "-X", code.full_label, "--dry-run")
    assert len(re.findall(r"always +volume [\d.]+ on (2x2x2|3x3x3): \d+ s, [\d.]+ GB, 2 orbitals", text)) == 8, text
    assert orm.QueryBuilder().append(orm.Node).count() == before


def test_show_and_launch_tell_how_far_a_job_is(code, tmp_path, monkeypatch):
    chain = orm.WorkChainNode(process_type="aiida.workflows:scgw.bands")
    job = orm.CalcJobNode(computer=code.computer, process_type=queries.SOLVE)
    job.base.links.add_incoming(chain.store(), LinkType.CALL_CALC, "solve")
    job.set_option("output_filename", "aiida.out")
    for node in chain, job.store():
        node.set_process_state(ProcessState.WAITING)
    assert f"Job {job.pk}, solver: being submitted" in output_of(data, "show", chain.pk)
    job.set_state(CalcJobState.WITHSCHEDULER)
    job.set_remote_workdir(str(tmp_path))
    assert "waiting to start" in output_of(data, "show", chain.pk)

    iteration = "iteration   4  energy -7.800782751 Ha  change -4.4e-03  residual 1.2e-03  mu 0.260000  0.77 s\n"
    (tmp_path / "aiida.out").write_text(iteration + time_left_line(900, time.time() - 300) + "\n")
    expected = f"Job {job.pk}, solver: iteration 4 is done, with a residual of 1e-03 Ha; about 10 min left"
    assert expected in output_of(data, "show", chain.pk)
    monkeypatch.setattr(job_status, "LOCAL_PAUSE", 0)
    watcher = job_status.Watcher(chain)
    assert (watcher.news(), watcher.news()) == ([expected], [])
    (tmp_path / "aiida.out").write_text(iteration + time_left_line(200, time.time() - 300) + "\n")
    assert "longer than predicted" in watcher.news()[0]
    job.set_job_id("7")
    job.set_state(CalcJobState.STASHING)
    assert "ended, and being fetched" in watcher.news()[0]
    for node in chain, job:
        node.set_process_state(ProcessState.KILLED)


def test_the_list_has_label_date_volume_and_the_summary(code):
    structure, overrides = split(systems.HELIUM)
    outer = orm.WorkChainNode(process_type="aiida.workflows:scgw.eos", label="my study").store()
    inner = orm.WorkChainNode(process_type="aiida.workflows:scgw.bands")
    inner.base.links.add_incoming(outer, LinkType.CALL_WORK, "point")
    inputs = {"structure": structure, "parameters": orm.Dict(overrides)}
    job = stored_job(code, "spectra", inputs, with_summary(beta=91), caller=inner.store())
    stored_job(code, "spectra", inputs, result_with(beta=91))  # as format 4 has it

    new, old = queries.find_results(beta=91)
    assert (new.run_label, old.run_label) == ("my study", "") and new.volume == pytest.approx(3.0**3 / 4)
    assert abs((datetime.now(UTC) - datetime.fromisoformat(new.date)).total_seconds()) < 600
    assert (new.cbm_label, new.cbm_kpoint, new.hole_masses) == (None, (0.1, 0.2, 0.3), ())
    assert (old.valence_width_ev, old.electron_masses, old.d_band_centres_ev) == (None, (), {})
    assert re.search(r"my study +\d{4}-\d\d-\d\d \d\d:\d\d +He +6\.75 ", output_of(data, "list", "--beta", 91))
    row = next(csv.DictReader(output_of(data, "export", "--beta", 91).splitlines()))
    assert json.loads(row["electron_masses"]) == [0.9, 0.2, 0.2] and row["d_band_centres_ev"] == "Zn: -7.5"
    assert json.loads(output_of(data, "export", "--beta", 91, "-F", "json"))[0]["valence_width_ev"] == 12
    for handle in new, new.pk, job:
        assert queries.band_summary(handle).points[0].energies_ev == LEVELS["energies_ev"]
    with pytest.raises(ValueError, match="has no bands"):
        queries.band_summary(structure)


@pytest.fixture
def without_plots(monkeypatch):
    """They take most of a report's time."""
    monkeypatch.setattr(Findings, "figures", lambda _: {})


def test_show_and_the_report_have_the_summary(code, without_plots):
    chain = bands_of(code, systems.HELIUM, with_summary(beta=92))
    for text in output_of(data, "show", chain.pk, "--levels"), render(chain).replace("\N{NO-BREAK SPACE}", " "):
        assert "Γ to (0.1, 0.2, 0.3) off the path" in text and "0.900 along (0, 1, 0), 0.200 along (1, 0, 0)" in text
        assert "warped; 0.300 towards X, flat towards L" in text and "-7.50, with 9.9 electrons" in text
        assert "-12.00 ± 0.50, 0.00 ± 0.01 (×2), 3.00 ± 0.02" in text and "70.00" not in text


def methods_in(page):
    paragraph, bibtex = map(
        html.unescape, re.search(r"(?s)Methods</h2>\n<p>(.*)</p>\n<pre>(.*)</pre>\n</body>", page).groups()
    )
    keys = re.findall(r"(?m)^@\w+\{(\w+),", bibtex)
    assert set(keys) == set(", ".join(re.findall(r"\[(.*?)\]", paragraph)).split(", ")) and len(set(keys)) == len(keys)
    assert bibtex.count("{") == bibtex.count("}")
    return paragraph, set(keys)


def test_the_methods_cite_what_the_run_used_and_no_more(code, without_plots):
    paragraph, keys = methods_in(render(bands_of(code, systems.HELIUM, with_summary(beta=93))))
    assert "gth-dzv, with 2 orbitals and the pseudopotential gth-pade" in paragraph and "2×2×2 mesh" in paragraph
    assert {"Yeh2022", "Goedecker1996", "Zhang2024", "Bloechl1994"} <= keys and not {"Kotani2007", "Fei2021"} & keys

    _, keys = methods_in(render(bands_of(code, systems.HELIUM, result_with(beta=93))))
    assert "Fei2021" in keys and not {"Zhang2024", "Bloechl1994"} & keys

    values = changed(systems.ARGON, solver={"scheme": "qsgw", "screening": "ladder"})
    result = with_summary(beta=93, scheme="qsgw", qsgw_mode="b", screening="ladder", start={"method": "pbe"})
    paragraph, keys = methods_in(render(bands_of(code, values, result)))
    assert "all electrons" in paragraph and "spin-free X2C1e" in paragraph and "Goedecker1996" not in keys
    assert {"Kotani2007", "Cunningham2023", "pollak2017a", "Perdew1996"} <= keys


def test_the_citation_file_agrees_with_the_bibliography():
    (paper,) = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["references"]
    entry = (ROOT / "aiida_scgw" / "references.bib").read_text(encoding="utf-8").split("\n\n")[0]
    assert paper["doi"] in entry and paper["title"] in re.sub("[{}]", "", entry)
    assert all("{family-names}, {given-names}".format_map(author) in entry for author in paper["authors"])
