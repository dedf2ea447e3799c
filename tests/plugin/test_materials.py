"""What the builders make of a material: its spin, its kind, and its elements."""

import enum
import functools

import pytest
from aiida.engine import run_get_node
from aiida.plugins import WorkflowFactory
from ase.data import chemical_symbols

from aiida_scgw.findings import Findings
from aiida_scgw.inputs import kernel_settings, structure_node
from aiida_scgw.queries import find_results
from aiida_scgw.types import ElectronicType, SpinType
from aiida_scgw.workflows.sweep import with_basis
from scgw_kernel.errors import InputError
from scgw_kernel.settings.overrides import merged
from scgw_kernel.stages import check
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.runs import long_except

Bands, Gap = WorkflowFactory("scgw.bands"), WorkflowFactory("scgw.gap")
ELEMENTS = chemical_symbols[1:57] + chemical_symbols[72:84]


def solid(*names, constant=5.5):
    return structure_node(systems.fcc(constant, *zip(names, (0, 0.25, 0.5), strict=False), kmesh=1))


def settings_for(code, structure, protocol="fast", **keys):
    builder = Bands.get_builder_from_protocol(code, structure, protocol, **keys)
    return kernel_settings(structure, builder.parameters.get_dict())


def test_moments_are_given_by_kind_or_follow_hunds_rule(code):
    structure, theirs = solid("Mn1", "O", "Ni2"), enum.Enum("SpinType", {"COLLINEAR": "collinear"})
    given = settings_for(
        code, structure, spin_type=theirs.COLLINEAR, initial_magnetic_moments={"O": 0, "Ni2": -2, "Mn1": 4}
    )
    assert given.hamiltonian.unrestricted and given.hamiltonian.moments == (4, 0, -2)
    assert settings_for(code, structure, spin_type=SpinType.COLLINEAR).hamiltonian.moments == (5, 0, 2)
    own_basis = settings_for(
        code, structure, "balanced", spin_type="collinear", overrides={"hamiltonian": {"basis": "def2-svp"}}
    )
    assert own_basis.hamiltonian.unrestricted and own_basis.hamiltonian.relativistic == "none"


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"initial_magnetic_moments": {"Fe": 2}}, "need spin_type collinear"),
        ({"spin_type": "collinear", "initial_magnetic_moments": {"Fe1": 2}}, "each of the kinds Fe"),
        ({"spin_type": SpinType.NON_COLLINEAR}, "not treated"),
        ({"electronic_type": "semimetal"}, "none of metal, insulator, automatic"),
    ],
)
def test_what_contradicts_the_material_is_refused(code, keys, words):
    with pytest.raises(InputError, match=words):
        settings_for(code, solid("Fe"), **keys)


def test_a_metal_gets_a_finer_mesh_and_a_higher_temperature(code):
    usual, metal = (
        settings_for(code, solid("Al"), electronic_type=kind) for kind in ("insulator", ElectronicType.METAL)
    )
    assert usual == settings_for(code, solid("Al"))
    assert metal.structure.mesh > usual.structure.mesh and metal.solver.beta < usual.solver.beta


@pytest.mark.parametrize("protocol", ["fast", "balanced"])
@pytest.mark.parametrize(
    "keys", [{}, {"spin_type": "spin_orbit"}, {"overrides": {"hamiltonian": {"spin_orbit": True}}}]
)
def test_every_basis_of_a_ladder_suits_heavy_elements(code, protocol, keys):
    builder = Gap.get_builder_from_protocol(code, solid("Pb", "S", constant=7), protocol, **keys)
    sizes = []
    for basis in builder.bases:
        values = merged(builder.parameters.get_dict(), with_basis(builder, basis))
        system = System.build(kernel_settings(builder.structure, values))
        assert system.components == 1 + bool(keys)
        sizes.append(system.orbital_count)
    assert len(sizes) > 1 and sizes == sorted(set(sizes))


@pytest.fixture(scope="module")
def rate_measured_once():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(check, "zgemm_rate", functools.cache(check.zgemm_rate))
        yield


@pytest.mark.usefixtures("rate_measured_once")
@pytest.mark.parametrize("element", long_except(ELEMENTS, "H", "K", "Bi"))
def test_the_protocols_cover_each_element(code, tmp_path, element):
    for protocol in "fast", "balanced":
        lines = check.describe_job(settings_for(code, solid(element), protocol), tmp_path)
        assert any("spin-orbit" in line for line in lines) == (chemical_symbols.index(element) > 30)


@pytest.mark.long
def test_spinors_and_moments_reach_the_report_and_the_queries(code, daemon):
    short = {"spectra": {"points": 12, "energies": 51}, "solver": {"beta": 40}}
    small = {"structure": {"kmesh": 2}, "hamiltonian": {"basis": "gth-dzv", "pseudo": "gth-pbe-soc"}}
    neon = Bands.get_builder_from_protocol(
        code, solid("Ne", constant=4.4), "fast", short | small, spin_type="spin_orbit"
    )
    node = run_get_node(neon).node
    assert "with spin-orbit coupling" in Findings.of(node).text()
    assert [row.spin_orbit for row in find_results() if row.pk == node.outputs.output_parameters.pk] == [True]
    keys = {"spin_type": "collinear", "initial_magnetic_moments": {"H1": 1, "H2": -1}}
    node = run_get_node(Bands.get_builder_from_protocol(code, solid("H1", "H2"), "fast", short | small, **keys)).node
    up, down = node.outputs.output_parameters["moments"]
    assert up == pytest.approx(-down) and up > 0.5
    assert f"{up:.2f}, {down:.2f}" in Findings.of(node).text()


@pytest.mark.parametrize(
    "name, protocol", [("bands", "balanced"), ("bands", "stringent"), ("gap", "fast"), ("basis_sweep", None)]
)
def test_every_protocol_polarises_a_semicore_shell_and_lithium(code, name, protocol):
    def key(*elements, **overrides):
        builder = WorkflowFactory(f"scgw.{name}").get_builder_from_protocol(code, solid(*elements), protocol, overrides)
        return builder.parameters.get_dict().get("hamiltonian", {}).get("polarise_semicore")

    assert key("Ga", "P") and key("Cd", "S") and key("Al", "P") is None
    assert key("Ga", "P", hamiltonian={"polarise_3d": False}) is None
    builder = WorkflowFactory(f"scgw.{name}").get_builder_from_protocol(code, solid("Li", "F"), protocol)
    assert builder.parameters["hamiltonian"]["polarise_metals"]


@pytest.mark.parametrize("spin_type, suffix", [("none", ""), ("spin_orbit", "-2c")])
def test_fast_takes_all_electrons_where_a_pseudopotential_would_split_a_shell(code, spin_type, suffix):
    def builder(*elements):
        workflow = WorkflowFactory("scgw.gap")
        return workflow.get_builder_from_protocol(code, solid(*elements), "fast", spin_type=spin_type)

    assert builder("Zn", "S").parameters["hamiltonian"]["basis"] == f"x2c-SV(P)all{suffix}"
    assert builder("Zn", "S").bases[-1] == f"x2c-QZVPall{suffix}"
    assert builder("Ca", "S").bases[0] == "gth-dzvp-molopt-sr"
