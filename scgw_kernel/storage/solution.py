"""The solution file."""

from pathlib import Path

import h5py
import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Green
from scgw_kernel.results import Result
from scgw_kernel.runtime.team import ALONE, Team
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.storage.checkpoint import read_progress, write_progress
from scgw_kernel.storage.divided import Share, read_divided, write_together
from scgw_kernel.storage.files import put, reading, text
from scgw_kernel.storage.problem import (
    read_problem,
    read_settings,
    read_start,
    write_problem,
    write_settings,
    write_start,
)


def write_solution(path: Path, solution: StoredSolution, screened: np.ndarray | None, team: Team) -> None:
    def fill(file: h5py.File) -> None:
        write_settings(file, solution.settings)
        write_problem(file, solution.problem)
        write_progress(file, solution.progress)
        write_start(file, solution.start)
        put(file.create_group("grid"), **vars(solution.grid))
        put(file.create_group("green"), mu=solution.green.mu, density=solution.green.density)
        file["hartree"] = solution.hartree
        file["result"] = solution.result.model_dump_json()

    shares = {"sigma/tau": Share(solution.progress.sigma.dynamic.local), "green/tau": Share(solution.green.time.local)}
    write_together(
        path, "solution", team, fill, shares | ({} if screened is None else {"screened": Share(screened, 0)})
    )


def read_solution(path: Path, team: Team = ALONE) -> StoredSolution:
    """With this rank's share of G(τ) and Σ(τ)."""
    with reading(path, "solution") as file:
        grid = {name: dataset[()] for name, dataset in file["grid"].items()}
        grid.update(beta=float(grid["beta"]), product=int(grid["product"]))
        green = file["green"]
        return StoredSolution(
            settings=read_settings(file),
            problem=read_problem(file),
            grid=TimeGrid(**grid),
            green=Green(float(green["mu"][()]), read_divided(green["tau"], team), green["density"][()]),
            progress=read_progress(file, team),
            start=read_start(file),
            hartree=file["hartree"][()],
            result=Result.model_validate_json(text(file["result"])),
        )
