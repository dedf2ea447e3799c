"""Real MPI ranks."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scgw_kernel.api import load_result, load_solution, load_spectra
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.symmetry import Group, SiteMap
from scgw_kernel.contraction.thc.point_fields import Layout, spanned
from scgw_kernel.contraction.thc.tiles import Tiling
from scgw_kernel.errors import NotConvergedError, PlatformError
from scgw_kernel.runtime import schedule
from scgw_kernel.runtime.backend import Backend
from tests.support import systems
from tests.support.runs import python, scgw, write_input
from tests.support.systems import changed

# Each rank pretends that its pair of ranks is a node, and messages are cut into tiny pieces.
TWO_NODES = """
from mpi4py import MPI
from scgw_kernel.runtime import mpi, team
team.MESSAGE_BYTES = 4096
mpi.World.detect = lambda: mpi.World(MPI.COMM_WORLD, MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 2))
"""
FAILING_RANK = """
from mpi4py import MPI
from scgw_kernel.contraction import screening
def fail(*_): raise MemoryError("injected")
if MPI.COMM_WORLD.rank == {rank}: screening.Screening.__call__ = fail
"""
STAND_IN = f"""
import atexit, os, pathlib, sys
sys.path.append({str(Path(__file__).parents[2])!r})
from tests.support import strict_cupy
strict_cupy.install()
# Each rank has a file of its own, since lines that ranks print at once can run into each other.
report = pathlib.Path(sys.argv[sys.argv.index("--out") + 1] if "--out" in sys.argv else ".", f"{{os.getpid()}}.handed")
atexit.register(lambda: report.write_text(str(strict_cupy.counts["handed_to_mpi"] > 0)))
"""
# The other ranks give the root as long as it needs to report, and not a fixed time.
PATIENT = """
import pathlib, sys, time, types
from scgw_kernel.runtime import mpi
from scgw_kernel.stages import launch
def until_reported(seconds):
    while seconds and not pathlib.Path(sys.argv[sys.argv.index("--out") + 1], "failure.json").exists():
        time.sleep(0.01)
launch.time, mpi.MEETING_SECONDS = types.SimpleNamespace(sleep=until_reported), float("inf")
"""


def patched(preamble):
    return python(preamble + "\nfrom scgw_kernel.cli import main; main()")


def solve(run, folder, ranks, program=None, **sections):
    folder.mkdir(exist_ok=True)
    path = write_input(changed(run.values, **sections), folder)
    return scgw("solve", path, "--out", folder, "--integrals", run.integrals_path, ranks=ranks, program=program)


@pytest.mark.parametrize(
    "values, method",
    [
        (systems.HELIUM_NEON, "df"),
        (systems.HYDROGEN_CHAIN, "thc"),
        (changed(systems.HELIUM, structure={"kmesh": 4}), "df"),
        pytest.param(changed(systems.TIN, structure={"kmesh": [3, 1, 1]}), "thc", marks=pytest.mark.long),
    ],
    ids=["more ranks than q", "thc unrestricted", "ranks over q", "thc spinors"],
)
def test_one_two_and_three_ranks_agree(solved, tmp_path, values, method):
    serial = solved(changed(values, solver={"method": method, "finite_size": "screened"}))
    for ranks in 2, 3:
        done = solve(serial, tmp_path / str(ranks), ranks)
        assert done.returncode == 0, done.stderr
        assert f"on {ranks} rank(s)" in done.stdout and done.stdout.count("iteration   1 ") == 1
        result = load_result(tmp_path / str(ranks))
        assert result.energy.total == pytest.approx(serial.energy, abs=1e-9)
        assert result.mu == pytest.approx(serial.result.mu, abs=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("method", ["df", "thc"])
def test_restart_on_four_ranks_over_two_nodes_with_tiny_messages(solved, tmp_path, method):
    serial = solved(
        changed(systems.HELIUM_NEON, solver={"method": method, "finite_size": "screened", "store_screening": True})
    )
    # A run that may take only three iterations takes no sketches, so the serial one must be cut in the same place.
    serial.again(tmp_path / "serial", solver={"max_iterations": 3}).solve()
    on_one_rank = serial.again(tmp_path / "serial").solve()
    assert on_one_rank.energy == pytest.approx(serial.energy, abs=1e-8)
    serial.again(tmp_path, solver={"max_iterations": 3}).solve()
    done = solve(serial, tmp_path, 4, patched(TWO_NODES))
    assert done.returncode == 0, done.stderr
    assert "Resuming after iteration 3" in done.stdout
    assert load_result(tmp_path).energy.total == pytest.approx(on_one_rank.energy, abs=1e-9)
    parallel, expected = (load_solution(folder).screening(1)[1] for folder in (tmp_path, serial.folder))
    assert np.abs(expected).max() > 0.01
    assert parallel == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "method, start, ranks",
    [
        ("thc", "pbe", 2),
        ("df", "hf", 3),
        pytest.param("thc", "hf", 3, marks=pytest.mark.long),
        pytest.param("thc", "pbe", 5, marks=pytest.mark.long),
    ],
)
def test_every_stage_on_several_nodes(solved, tmp_path, method, start, ranks):
    solver = {"method": method, "start": start, "finite_size": "screened"}
    values = changed(systems.HELIUM_NEON, solver=solver, spectra={"points": 6, "energies": 51})
    done = scgw("run", write_input(values, tmp_path), "--out", tmp_path, ranks=ranks, program=patched(TWO_NODES))
    assert done.returncode == 0, done.stderr
    serial, result = solved(values).spectra(), load_result(tmp_path)
    assert result.start.energy == pytest.approx(serial.result.start.energy, abs=1e-8)
    assert result.energy.total == pytest.approx(serial.energy, abs=1e-8)
    assert result.thermodynamics.free_energy == pytest.approx(serial.result.thermodynamics.free_energy, abs=1e-8)
    assert result.gap_ev == pytest.approx(serial.result.gap_ev, abs=1e-5)
    spectra, expected = load_spectra(tmp_path), load_spectra(serial.folder)
    assert spectra.bands == pytest.approx(expected.bands, abs=1e-2)
    assert np.abs(spectra.dos - expected.dos).sum() < 2e-2 * expected.dos.sum()
    assert load_solution(tmp_path).green(1) == pytest.approx(load_solution(serial.folder).green(1), abs=1e-6)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"bands", "dos", "convergence"}


def test_a_checkpoint_of_three_ranks_serves_two_and_then_one(solved, tmp_path):
    """Without the short cuts, since a run that is cut short takes no sketches."""
    solver = {"method": "thc", "thc_accuracy": 9e-4, "finite_size": "screened"}
    whole = solved(changed(systems.HELIUM_NEON, solver=solver))
    for ranks, iterations in (3, 2), (2, 4):
        assert solve(whole, tmp_path, ranks, solver={"max_iterations": iterations}).stdout.count("\niteration") == 2
    resumed = whole.again(tmp_path).solve().result
    assert resumed.iterations == whole.result.iterations
    assert resumed.energy.total == pytest.approx(whole.energy, abs=1e-9)


@pytest.mark.parametrize("is_aware", [False, True])
def test_ranks_on_the_stand_in_with_and_without_cuda_aware_mpi(solved, tmp_path, is_aware):
    serial = solved(changed(systems.HELIUM_NEON, solver={"method": "thc", "finite_size": "screened"}))
    done = solve(serial, tmp_path, 2, patched(STAND_IN), runtime={"device": "gpu", "cuda_aware_mpi": is_aware})
    assert done.returncode == 0, done.stderr
    assert [path.read_text() for path in tmp_path.glob("*.handed")] == [str(is_aware)] * 2
    assert load_result(tmp_path).energy.total == pytest.approx(serial.energy, abs=1e-9)


@pytest.mark.long
def test_the_selftest_on_two_ranks(tmp_path):
    done = scgw("selftest", ranks=2, program=patched(STAND_IN), cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("; ok") == 5 and "GB/s" in done.stdout, done.stderr


def test_the_whole_run_works_under_mpiexec_and_shares_its_exit_code(tmp_path):
    path = write_input(changed(systems.HYDROGEN, solver={"max_iterations": 1}), tmp_path)
    done = scgw("run", path, "--out", tmp_path / "out", ranks=2, program=patched(PATIENT))
    assert done.returncode == NotConvergedError.exit_code and done.stderr.count("Error:") == 1
    assert load_result(tmp_path / "out").gap_ev > 10


@pytest.mark.parametrize("rank", [0, 1])
def test_an_error_on_one_rank_ends_all_with_one_message(solved, tmp_path, rank):
    done = solve(solved(systems.HYDROGEN), tmp_path, 2, patched(FAILING_RANK.format(rank=rank)))
    assert done.returncode != 0 and done.stderr.count("Error: out of memory") == 1
    assert '"exit_code": 7' in (tmp_path / "failure.json").read_text()


def test_ranks_without_mpi4py_are_refused(solved, tmp_path):
    done = solve(solved(systems.HYDROGEN), tmp_path, 2, patched(PATIENT + "sys.modules['mpi4py'] = None"))
    assert done.returncode == PlatformError.exit_code and done.stderr.count("install the 'mpi' extra") == 1


def test_ranks_go_to_different_q_unless_that_is_uneven():
    assert schedule.team_size([1.0] * 16, 4) == 1
    assert schedule.team_size([3.0, 4.0, 4.0], 2) == 2
    assert sorted(item for share in schedule.assign([1.0, 5.0, 2.0], 5) for item in share) == [0, 1, 2]


@given(
    costs=st.lists(st.sampled_from([1.0, 1.7]), min_size=1, max_size=9),
    times=st.integers(1, 40),
    ranks=st.integers(1, 12),
)
def test_portions_cover_all_work_once(costs, times, ranks):
    shares = [schedule.portions(costs, times, rank, ranks) for rank in range(ranks)]
    done = sorted((item, int(time)) for share in shares for item, own in share for time in own)
    assert done == [(item, time) for item in range(len(costs)) for time in range(times)]


@given(times=st.integers(1, 30), ranks=st.integers(1, 120), lanes=st.integers(1, 4), memory=st.floats(1e4, 1e8))
def test_tiles_cover_each_row_at_each_time_once(times, ranks, lanes, memory):
    mesh, covered = KMesh((2, 1, 1), Group.trivial()), np.zeros((times, 17), int)
    backend = Backend(lanes, memory)
    layout = Layout(SiteMap.of(mesh.group, np.random.default_rng(0).random((17, 3))), mesh, backend)
    for rank in range(ranks):
        backend.world.rank, backend.world.size = rank, ranks
        tiling = Tiling(layout, 2, 4, 6)
        for tile in tiling.mine(times):
            covered[tiling.spans(times)[rank]][tile.times, spanned(tile.strips)] += 1
    assert (covered == 1).all()
