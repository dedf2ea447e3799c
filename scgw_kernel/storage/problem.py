"""The groups that the integrals file and the solution file have in common."""

import json

import h5py
import numpy as np

from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.symmetry import Group
from scgw_kernel.problem import Problem, Start
from scgw_kernel.results import SystemSummary
from scgw_kernel.settings import Settings
from scgw_kernel.storage.files import put, text


def write_settings(file: h5py.File, settings: Settings) -> None:
    file["input"] = json.dumps(settings.understood())


def read_settings(file: h5py.File) -> Settings:
    return Settings.model_validate_json(text(file["input"]))


def write_problem(file: h5py.File, problem: Problem) -> None:
    mesh, group = problem.mesh, problem.mesh.group
    file.attrs["identifier"] = problem.identifier
    put(
        file.create_group("system"),
        summary=problem.summary.model_dump_json(),
        positions=problem.positions,
        electrons=problem.electrons,
        spins=problem.spins,
        nuclear_energy=problem.nuclear_energy,
        madelung=problem.madelung,
        **({} if problem.lattice is None else {"lattice": problem.lattice}),
    )
    put(
        file.create_group("mesh"),
        shape=mesh.shape,
        points=mesh.points,
        irreducible=mesh.irreducible,
        parent=mesh.parent,
        conjugated=mesh.conjugated,
        rotations=group.rotations,
        translations=group.translations,
        antiunitary=group.antiunitary,
        exchanges=group.exchanges,
    )
    put(
        file.create_group("orbitals"),
        overlap=problem.overlap,
        coefficients=problem.coefficients,
        counts=problem.counts,
        hcore=problem.hcore,
        symmetric_functions=problem.symmetric_functions,
        **({} if problem.atom_of is None else {"atom_of": problem.atom_of}),
    )


def read_problem(file: h5py.File) -> Problem:
    system, mesh, orbitals = file["system"], file["mesh"], file["orbitals"]
    exchanges = mesh["exchanges"][()] if "exchanges" in mesh else np.zeros(len(mesh["rotations"]), bool)
    group = Group(mesh["rotations"][()], mesh["translations"][()], mesh["antiunitary"][()], exchanges)
    return Problem(
        identifier=file.attrs["identifier"],
        summary=SystemSummary.model_validate_json(text(system["summary"])),
        mesh=KMesh(tuple(np.array(mesh["shape"]).tolist()), group),
        lattice=system["lattice"][()] if "lattice" in system else None,
        positions=system["positions"][()],
        electrons=float(system["electrons"][()]),
        spins=int(system["spins"][()]),
        nuclear_energy=float(system["nuclear_energy"][()]),
        madelung=float(system["madelung"][()]),
        atom_of=orbitals["atom_of"][()] if "atom_of" in orbitals else None,
        **{name: orbitals[name][()] for name in ("overlap", "coefficients", "counts", "hcore", "symmetric_functions")},
    )


def write_start(file: h5py.File, start: Start) -> None:
    put(file.create_group("start"), method=start.method, potential=start.potential, recipe=json.dumps(start.recipe))


def read_start(file: h5py.File) -> Start:
    group = file["start"]
    recipe = json.loads(text(group["recipe"])) if "recipe" in group else {}
    return Start(text(group["method"]), group["potential"][()], recipe)
