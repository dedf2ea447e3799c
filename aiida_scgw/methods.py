"""A paragraph of methods for a paper, from what a run and its study really used."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from aiida_scgw.bibliography import Bibliography
from scgw_kernel.results import Result
from scgw_kernel.settings import Settings
from scgw_kernel.settings.basis_files import file_and_set
from scgw_kernel.settings.hamiltonian import METAL_POLARISATION
from scgw_kernel.settings.labels import element_of
from scgw_kernel.units import HARTREE_KELVIN

STARTS = {
    "hf": "Hartree-Fock",
    "lda": "the LDA",
    "pbe": "PBE",
    "pbe0": "PBE0",
    "hcore": "the core Hamiltonian",
    "external": "a mean field from PySCF",
    "solution": "an earlier solution",
}
FINITE_SIZE = {
    "screened": "The long range that the mesh misses was added from a model of the screened interaction near q = 0.",
    "head": "Exchange was corrected by the Madelung constant, and the head of W was extrapolated to q = 0.",
    "exchange": "Exchange alone was corrected for the finite mesh, by the Madelung constant.",
    "none": "No correction was made for the finite mesh.",
}


def methods(
    result: Result, settings: Settings, schemes: Sequence[Result], study: Mapping[str, Any] | None
) -> tuple[str, str]:
    """The paragraph and its BibTeX. `schemes` has a result for each scheme of a comparison, or else `result` alone."""
    sources = Bibliography()
    sentences = [
        _schemes(schemes, sources),
        *_hamiltonian(result, settings, sources),
        *_solver(result, settings, sources),
        *_spectra(result, settings, sources),
        *_study(study or {}, sources),
        _programs(result, sources),
    ]
    return " ".join(sentences), sources.bibtex


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _mesh_text(mesh: Sequence[int]) -> str:
    return "×".join(map(str, mesh))


def _schemes(results: Sequence[Result], sources: Bibliography) -> str:
    def described(result: Result) -> str:
        if result.scheme == "scgw":
            return "fully self-consistent GW"
        text = "one-shot G₀W₀"
        if result.scheme == "qsgw":
            text = f"quasiparticle self-consistent GW in mode {(result.qsgw_mode or 'b').upper()}"
            text += sources.cite("Kotani2007")
        if result.screening == "ladder":
            text += f" with ladder diagrams in W{sources.cite('Cunningham2023')}"
        return text

    opening = f"We solved the GW approximation{sources.cite('Hedin1965')} at finite temperature in Gaussian orbitals"
    return f"{opening}{sources.cite('Yeh2022')}, as {_listed(list(dict.fromkeys(map(described, results))))}."


def _hamiltonian(result: Result, settings: Settings, sources: Bibliography) -> list[str]:
    hamiltonian, labels = settings.hamiltonian, sorted(set(settings.structure.labels))

    def sets(choose: Any, *keys_if_gth: str) -> str:
        """Each name with its sources, and with its elements unless all have it."""
        users = defaultdict(set)
        for label in filter(choose, labels):
            users[choose(label)].add(element_of(label))
        texts = []
        for name, elements in users.items():
            keys = list(keys_if_gth) if name.startswith("gth") else sources.keys_of_set(name, elements)
            keys += ["VandeVondele2007"] * ("molopt" in name)
            mark = " (from a file)" if file_and_set(name, hamiltonian.basis_files) else sources.cite(*keys)
            is_for_all = elements == set(map(element_of, labels))
            texts.append(name + mark + ("" if is_for_all else f" for {_listed(sorted(elements))}"))
        return _listed(texts) if texts else ""

    basis = f"The basis was {sets(hamiltonian.basis_for)}, with {result.system.orbitals} orbitals"
    cores = {
        "pseudopotential": sets(hamiltonian.pseudo_for, "Goedecker1996", "Hartwigsen1998"),
        "effective core potential": sets(hamiltonian.ecp_for) if result.system.ecp else "",
    }
    core_text = " and ".join(f"the {kind} {names}" for kind, names in cores.items() if names)
    sentences = [f"{basis} and {core_text or 'all electrons'}."]
    if hamiltonian.polarise_semicore or hamiltonian.polarise_3d:
        sentences.append("Two f shells were added wherever the basis had none for a filled semicore d shell.")
    if hamiltonian.polarise_metals and METAL_POLARISATION.keys() & set(map(element_of, labels)):
        sentences.append("A d shell was added to Li, and f shells to K and Ca, wherever the basis had none.")
    if hamiltonian.drop_diffuse:
        sentences.append("Its most diffuse shells were removed, as the settings above list.")
    if hamiltonian.relativistic != "none":
        kind = "" if hamiltonian.relativistic == "x2c" and hamiltonian.spin_orbit else "spin-free "
        sentences.append(f"Relativity was treated by the {kind}X2C1e Hamiltonian{sources.cite('Yeh2022relativistic')}.")
    if hamiltonian.spin_orbit:
        sentences.append("G and Σ had two components, with spin-orbit coupling.")
    if hamiltonian.unrestricted:
        sentences.append("The spins were collinear and unrestricted.")
    return sentences


def _solver(result: Result, settings: Settings, sources: Bibliography) -> list[str]:
    system, start, sentences = result.system, result.start.method, []
    integrals = f"The Coulomb integrals were fitted in {system.auxiliary_functions} auxiliary functions"
    sentences.append(
        integrals + f", and hypercontracted on {system.thc_points} points" * (system.method == "thc") + "."
    )
    if system.space_group:
        sentences.append(f"The Brillouin zone was sampled on a Γ-centred {_mesh_text(system.kmesh)} mesh.")
        has_long_range = result.finite_size == "none" or tuple(system.kmesh) != (1, 1, 1)
        sentences.append(FINITE_SIZE[result.finite_size if has_long_range else "exchange"])
    sentences.append(
        f"The inverse temperature was {result.beta:g}/Ha ({HARTREE_KELVIN / result.beta:.0f} K), on a sparse grid of "
        f"{result.time_grid.size} imaginary times{sources.cite('Li2020')}."
    )
    begun = f"The calculation started from {STARTS[start]}{sources.cite(*['Perdew1996'] * (start == 'pbe'))}"
    if result.scheme == "g0w0":
        return [*sentences, f"{begun}."]
    outcome = "converged" if result.converged else "had NOT converged"
    energy = f", with a tolerance of {settings.solver.energy_tolerance:g} Ha for the energy" * (result.scheme == "scgw")
    return [*sentences, f"{begun}, and {outcome} after {result.iterations} iterations{energy}."]


def _spectra(result: Result, settings: Settings, sources: Bibliography) -> list[str]:
    """Earlier releases, whose results have no `dos_kmesh`, continued each k on its own."""
    if result.bands is None:
        return []
    dense, sentences = result.bands.dos_kmesh, []
    if result.scheme != "scgw":
        sentences.append("The self-energy was continued to real energies by rational fits.")
    else:
        sentences.append("The band edges are poles of a rational fit of G.")
        if dense:
            sentences.append(
                "For the bands, the self-energy was continued to real energies on poles that all momenta and matrix "
                f"elements share{sources.cite('Zhang2024')}, with weights from a linearised maximum-entropy fit."
            )
        if not dense or settings.spectra.continuation == "nevanlinna":
            sentences.append(f"The spectral function is the Nevanlinna continuation of G{sources.cite('Fei2021')}.")
    if result.system.space_group:
        path = (
            "" if isinstance(settings.spectra.path, tuple) else f" through standard points{sources.cite('Hinuma2017')}"
        )
        sentences.append(f"The bands were interpolated to a path{path}.")
    if result.best_estimate:
        sentences.append(
            "For the best estimate, the band edges were corrected for the incomplete basis by a plasmon-pole model of "
            "the transitions that it cannot represent."
        )
    if dense:
        tetrahedra = f"linear tetrahedra{sources.cite('Bloechl1994')}"
        sentences.append(f"The density of states is from {tetrahedra} on a {_mesh_text(dense)} mesh.")
    return sentences


def _study(study: Mapping[str, Any], sources: Bibliography) -> list[str]:
    points = study.get("points", [])

    def distinct(key: str, text: Any = str) -> list[str]:
        return list(dict.fromkeys(text(point[key]) for point in points if key in point))

    if "bulk_modulus" in study:
        first, last = points[0]["volume"], points[-1]["volume"]
        return [
            f"The free energies at {len(points)} volumes from {first:.2f} to {last:.2f} Å³, "
            f"all on the {_mesh_text(points[0]['kmesh'])} mesh, were fitted by the third-order Birch-Murnaghan "
            f"equation{sources.cite('Birch1947')}."
        ]
    series = {"meshes": distinct("kmesh", _mesh_text), "basis sets": distinct("basis")}
    series["inverse temperatures, in 1/Ha,"] = distinct("beta", "{:g}".format)
    sentences = [f"The study spans the {name} {_listed(own)}." for name, own in series.items() if len(own) > 1]
    return sentences + ["Its results were extrapolated to the thermodynamic limit."] * ("fits" in study)


def _programs(result: Result, sources: Bibliography) -> str:
    def named(name: str, key: str) -> str:
        return f"{name} {result.versions.get(name.lower(), '')}".strip() + sources.cite(key)

    libraries = [named("PySCF", "Sun2026")]
    if result.system.space_group:
        libraries.append(named("spglib", "Togo2018"))
    if result.start.method in ("lda", "pbe", "pbe0"):
        libraries.append(named("Libxc", "Lehtola2018"))
    return (
        f"The program was aiida-scgw {result.versions['aiida-scgw']}, which builds on {_listed(libraries)}, and ran "
        f"under AiiDA{sources.cite('Huber2020')}."
    )
