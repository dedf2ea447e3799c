"""Figures of made-up studies."""

import pytest

from aiida_scgw.study_plots import plot_study


def test_a_sweep_shows_the_best_estimates_with_their_errors_before_the_raw_gaps():
    best = {"gap_ev": 1.2, "vbm_ev": 0.0, "cbm_ev": 1.2, "error_ev": 0.3}
    point = {"basis": "a", "gap": 1.0, "vbm": 0.5, "cbm": 1.5, "best_estimate": best}
    figure = plot_study({"vbm": {}, "points": [point, point | {"best_estimate": None}]})
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["best estimate", "raw"]
    assert figure.axes[0].collections[0].get_segments()[0][:, 1] == pytest.approx([0.9, 1.5])


def test_energies_over_temperature_are_drawn_as_changes():
    points = [
        {"temperature_k": 1e3 * step, "energy": -8 + 1e-5 * step, "free_energy": -8.0, "entropy": 0.0}
        for step in (1, 2)
    ]
    energy, free_energy = plot_study({"points": points, "specific_heat": []}).axes[0].lines
    assert [*energy.get_ydata(), *free_energy.get_ydata()] == pytest.approx([0, 0.01, -0.01, -0.01])
