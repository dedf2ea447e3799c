"""Each failure has its own exit code."""

import json
from pathlib import Path

import pytest
from aiida import orm
from aiida.common.links import LinkType
from aiida.plugins import ParserFactory

from aiida_scgw.calculations.base import KERNEL_FAILURES
from scgw_kernel import errors

RESULT = (Path(__file__).parents[1] / "formats" / "v1" / "result.json").read_text()
STARTED = {"aiida.out": "Solving\n"}


def failure(code):
    return {"failure.json": json.dumps({"exit_code": code, "message": "because {of} this"})}


@pytest.fixture
def parse(computer):
    def run(files, stage="solve", scheduler_status=None):
        node = orm.CalcJobNode(computer=computer, process_type=f"aiida.calculations:scgw.{stage}")
        node.set_option("output_filename", "aiida.out")
        node.store().set_exit_status(scheduler_status)
        retrieved = orm.FolderData()
        for name, text in files.items():
            retrieved.base.repository.put_object_from_bytes(text.encode(), name)
        retrieved.base.links.add_incoming(node, LinkType.CREATE, "retrieved")
        retrieved.store()
        parser = ParserFactory(f"scgw.{stage}")(node)
        return parser.parse(), parser.outputs

    return run


def test_every_kernel_error_has_its_own_exit_code(parse):
    codes = {error.exit_code for error in (errors.ScgwError, *errors.ScgwError.__subclasses__())}
    assert codes == KERNEL_FAILURES.keys()
    verdicts = [parse(STARTED | failure(code))[0] for code in codes]
    assert len({verdict.status for verdict in verdicts} - {0}) == len(codes)
    assert all("because {of} this" in verdict.message for verdict in verdicts)


@pytest.mark.parametrize(
    "files, status, has_output",
    [
        (STARTED | {"result.json": RESULT}, 0, True),
        ({}, 411, False),
        (STARTED, 411, False),
        ({"aiida.err": "bash: scgw: command not found"}, 302, False),
        ({"aiida.err": "bash: /home/skilling/scgw: No such file or directory"}, 302, False),
        ({"aiida.err": "job.sh: line 6: 123 Killed '/opt/scgw' 'solve'"}, 411, False),
        (STARTED | {"aiida.err": "Error: result.json could not be written (No space left on device)"}, 320, False),
        (STARTED | {"result.json": RESULT[:500]}, 301, False),
        (STARTED | {"result.json": json.dumps(json.loads(RESULT) | {"mu": float("nan")})}, 301, False),
        (STARTED | {"result.json": json.dumps(json.loads(RESULT) | {"format_version": 99})}, 301, False),
        (STARTED | {"result.json": json.dumps(json.loads(RESULT) | {"converged": False})}, 411, True),
        (STARTED | {"result.json": json.dumps(json.loads(RESULT) | {"converged": False})} | failure(3), 400, True),
    ],
)
def test_outputs(parse, files, status, has_output):
    verdict, outputs = parse(files)
    assert (verdict.status, "output_parameters" in outputs) == (status, has_output)


@pytest.mark.parametrize("status", [110, 120, 140])
@pytest.mark.parametrize("files", [STARTED, STARTED | failure(errors.StoppedError.exit_code)])
def test_the_schedulers_verdict_is_not_masked(parse, files, status):
    assert parse(files, scheduler_status=status)[0].status == status


def test_spectra_without_their_file(parse):
    assert parse(STARTED | {"result.json": RESULT}, "spectra")[0].status == 301
