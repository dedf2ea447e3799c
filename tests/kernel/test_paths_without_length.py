"""A path that cannot be drawn is refused before anything is computed."""

import pytest
from click.testing import CliRunner

from scgw_kernel import api
from scgw_kernel.cli import main
from scgw_kernel.errors import InputError
from tests.support import systems
from tests.support.runs import write_input

PATHS = ["X-X", "G-GAMMA", "X-X|L-GAMMA", "GAMMA-X-X", "L-X-X-X-GAMMA", [["A", [0.5, 0, 0]], ["B", [0.5, 0, 0]]]]


@pytest.mark.parametrize("path", PATHS)
def test_check_refuses_a_path_of_no_length(tmp_path, path):
    source = write_input(systems.changed(systems.HELIUM, spectra={"path": path}), tmp_path)
    done = CliRunner().invoke(main, ["check", str(source)])
    assert done.exit_code == 2 and "spectra.path" in done.stderr and "no length" in done.stderr


def test_a_corner_may_be_repeated_between_two_segments(tmp_path):
    source = write_input(systems.changed(systems.HELIUM, spectra={"path": "GAMMA-X-X-L"}), tmp_path)
    assert CliRunner().invoke(main, ["check", str(source)]).exit_code == 0


@pytest.mark.parametrize("path", ["X-X", "X-Q"])
def test_run_refuses_it_before_the_integrals(tmp_path, path):
    source = write_input(systems.changed(systems.HELIUM, structure={"kmesh": 1}, spectra={"path": path}), tmp_path)
    with pytest.raises(InputError, match=r"spectra\.path"):
        api.run(source, tmp_path / "out")
    assert not list((tmp_path / "out").glob("*.h5"))
