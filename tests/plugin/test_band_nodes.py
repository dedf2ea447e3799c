"""The parser's nodes follow AiiDA's conventions, so that AiiDA's own tools read them."""

import json

import numpy as np
import pytest
from aiida import orm
from aiida.common.links import LinkType
from aiida.orm.nodes.data.array.bands import find_bandgap
from aiida.plugins import ParserFactory

from aiida_scgw.findings import Findings
from scgw_kernel.analysis.tables import all_tables
from tests.plugin.conftest import split
from tests.plugin.stand_ins import finished
from tests.support import systems
from tests.support.systems import changed

# The path has every point of the mesh, and no other. The edges of the whole zone may lie off it.
MESH_PATH = [["A", [0, 0, 0]], ["B", [1 / 3, 0, 0]]]
SPECTRA = {"path": MESH_PATH, "points": 2, "energies": 11, "window_ev": 0.05, "plot_format": "none"}
CRYSTALS = {
    "plain": systems.HELIUM_NEON,
    "doped": changed(systems.HELIUM_NEON, structure={"charge": 0.25}),
    "ferromagnet": changed(systems.HYDROGEN_CHAIN, hamiltonian={"moments": [1, 1]}),
    "spinors": changed(systems.HELIUM_NEON, hamiltonian={"pseudo": "gth-pbe-soc", "spin_orbit": True}),
    "hot": changed(systems.HYDROGEN_CHAIN, hamiltonian={"unrestricted": None, "moments": None}, solver={"beta": 5}),
    "metal": changed(
        systems.HYDROGEN_CHAIN,
        structure={"atoms": [["H", 0, 0, 0]], "lattice": np.diag([1.2, 4, 4]).tolist()},
        hamiltonian={"unrestricted": None, "moments": None},
    ),
}


@pytest.fixture
def parsed(solved, code):
    """The job of a real run of the kernel, with the outputs that the parser gives it."""

    def parse(name, scheme="g0w0"):
        values = changed(CRYSTALS[name], solver={"scheme": scheme, "energy_tolerance": 1e-4}, spectra=SPECTRA)
        folder = solved(values).spectra().folder
        structure, parameters = split(values)
        job = orm.CalcJobNode(computer=code.computer, process_type="aiida.calculations:scgw.spectra")
        finished(job, {"structure": structure, "parameters": orm.Dict(parameters)})
        retrieved = orm.FolderData()
        retrieved.base.repository.put_object_from_file(str(folder / "result.json"), "result.json")
        retrieved.base.links.add_incoming(job, LinkType.CREATE, "retrieved")
        retrieved.store()
        parser = ParserFactory("scgw.spectra")(job)
        assert parser.parse(retrieved_temporary_folder=str(folder)).status == 0
        for label, output in parser.outputs.items():
            output.base.links.add_incoming(job, LinkType.CREATE, label)
            output.store()
        return job, folder

    return parse


@pytest.mark.parametrize(
    "name, scheme, electrons",
    [("plain", "g0w0", 10), ("ferromagnet", "scgw", 2), ("spinors", "g0w0", 10), ("hot", "qsgw", 2)],
)
def test_aiidas_find_bandgap_gives_our_gap(parsed, name, scheme, electrons):
    outputs = parsed(name, scheme)[0].outputs
    mesh_gap = outputs.output_parameters["mesh_gap_ev"]
    assert find_bandgap(outputs.band_structure) == (True, pytest.approx(mesh_gap, abs=1e-4))
    assert outputs.gap.value <= mesh_gap and outputs.band_structure.get_array("errors").min() >= 0
    assert outputs.band_structure.get_array("occupations").sum() == 2 * electrons, "at two points"


def test_aiidas_find_bandgap_sees_a_metal(parsed):
    outputs = parsed("metal")[0].outputs
    assert outputs.output_parameters["is_metal"] and find_bandgap(outputs.band_structure) == (False, None)


def test_the_occupations_of_a_doped_crystal_add_up_to_its_electrons(parsed):
    """The second point of the path stands for two of the mesh."""
    outputs = parsed("doped")[0].outputs
    occupations = outputs.band_structure.get_array("occupations")
    assert occupations.sum(axis=1) @ [1 / 3, 2 / 3] == pytest.approx(9.75, abs=1e-3)


def test_residues_are_not_taken_for_the_weights_of_kpoints(parsed):
    bands = parsed("plain")[0].outputs.band_structure
    with pytest.raises(AttributeError, match="No weights"):
        bands.get_kpoints(also_weights=True)
    assert bands.get_array("quasiparticle_weights").shape == bands.get_bands().shape
    assert len(bands.base.attributes.get("projection_labels")) == bands.get_array("projections").shape[-1]


def test_every_node_is_exported_as_json_and_read_back_whole(parsed):
    job, folder = parsed("plain")
    for name in "spectral_function", "density_of_states", "band_structure":
        assert json.loads(job.outputs[name]._exportcontent("json")[0])["original_uuid"] == job.outputs[name].uuid
    for name, text in all_tables(Findings.of(job).spectra).items():
        assert text.encode() == (folder / name).read_bytes()
