"""An archive from each released format opens, whole."""

from pathlib import Path

import pytest
from aiida import orm
from aiida.tools.archive import import_archive
from aiida.tools.archive.abstract import get_format

from aiida_scgw import queries, report


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[1] / "formats").glob("v*/bands.aiida")), ids=lambda path: path.parent.name
)
def test_archive(path, tmp_path):
    archive = get_format()
    archive.migrate(path, tmp_path / "current.aiida", archive.latest_version)
    group = orm.load_group(import_archive(tmp_path / "current.aiida"))
    (chain,) = (node for node in group.nodes if node.process_type == "aiida.workflows:scgw.bands")
    assert queries.structure_behind(chain.outputs.gap).get_formula() == "He"
    (row,) = (
        row
        for row in queries.find_results("He", "gth-dzv", 2, 25, True)
        if row.pk == chain.outputs.output_parameters.pk
    )
    assert row.gap_ev == chain.outputs.gap.value
    assert report.render(chain).count("<img") == 3
