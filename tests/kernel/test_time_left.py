"""What a running job says of the time that it still needs."""

import logging
import time

import pytest

from scgw_kernel.results import Iteration
from scgw_kernel.settings import Solver
from scgw_kernel.stages import waiting
from scgw_kernel.time_left import standing_in
from tests.support import systems
from tests.support.runs import Run


def history_of(residuals):
    rest = {"energy": None, "mu": 0.0, "energy_change": None, "mu_change": 0.0, "green_change": 0.0}
    return [Iteration(seconds=60.0, sigma_residual=residual, **rest) for residual in residuals]


def test_a_geometric_fall_is_carried_on_to_the_tolerance_or_the_limit():
    # The limit of the residual is 1e-4 Ha, which 0.1/2ⁿ passes at n = 10.
    history = history_of([0.1 / 2**n for n in range(5)])
    assert waiting.seconds_to_converge(history, Solver(energy_tolerance=1e-6)) == (6 + 1) * 60
    assert waiting.seconds_to_converge(history, Solver(max_iterations=7)) == (2 + 1) * 60
    assert 20 * 60 < waiting.seconds_to_converge(history_of([0.1, 0.2, 0.3]), Solver()) <= 48 * 60


def test_the_plugin_can_read_what_a_real_run_prints(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(waiting, "SHORT_WAIT", 0)
    began = time.time()
    with caplog.at_level(logging.INFO, "scgw_kernel"):
        history = Run(systems.HELIUM, tmp_path).solve().spectra().result.history
    lines = caplog.messages
    standings = [standing_in("\n".join(lines[: place + 1])) for place, line in enumerate(lines) if " left in " in line]
    assert [own.iteration for own in standings] == [None, *range(1, len(history) + 1)]
    assert standings[1].residual == pytest.approx(history[0].sigma_residual, rel=0.06)
    assert all(began - 1 < own.expected_end < time.time() + 600 for own in standings)
