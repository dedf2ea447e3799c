"""The root runs the program; the other ranks wait, and join in whenever it needs a self-energy."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.resources import make_backend, memory_budget, spill_beyond_budget
from scgw_kernel.selfenergy.density_fitted import DensityFitted
from scgw_kernel.selfenergy.hypercontracted import Hypercontracted
from scgw_kernel.selfenergy.interaction import Correlation, Integrals, Interaction, ProbeTerms
from scgw_kernel.selfenergy.precision import Precision
from scgw_kernel.settings import Runtime


class Crew:
    """An `Interaction` that the root calls alone."""

    def __init__(self, world: World) -> None:
        self.world = world
        # While this is set, the other ranks cannot be reached, and an error must abort them.
        self.is_busy = False
        self._integrals: Integrals | None = None
        self._interaction: Interaction | None = None

    def open(self, load: Callable[[], Integrals], runtime: Runtime, folder: Path, coarse: bool = False) -> None:
        """Work from the integrals that `load` gives on each rank; with `coarse`, from their lower THC rank."""
        self._call("_open", None, load, runtime, folder.resolve(), coarse)

    def close(self) -> None:
        self._call("_close", None)

    def set_precision(self, precision: Precision) -> None:
        self._call("_set_precision", None, precision)

    def exchange(self, density: np.ndarray, probe_weights: dict[int, float]) -> np.ndarray:
        return self._call("_exchange", density, probe_weights)

    def correlation(
        self, green: np.ndarray, grid: TimeGrid, keep_screened: bool, probe_terms: ProbeTerms | None
    ) -> Correlation:
        return self._call("_correlation", green, grid, keep_screened, probe_terms)

    def dismiss(self, exit_code: int) -> None:
        self.world.broadcast(exit_code)

    def serve(self) -> int:
        """What every rank but the root runs. Returns the root's exit code."""
        while not isinstance(order := self.world.broadcast(None), int):
            self._obey(order, None)
        return order

    def _call(self, method: str, array: np.ndarray | None, *arguments: Any) -> Any:
        self.is_busy = self.world.size > 1
        outcome = self._obey(self.world.broadcast((method, array is not None, arguments)), array)
        self.is_busy = False
        return outcome

    def _obey(self, order: tuple[str, bool, tuple[Any, ...]], array: np.ndarray | None) -> Any:
        method, has_array, arguments = order
        return getattr(self, method)(*([self.world.share(method, array)] if has_array else []), *arguments)

    def _open(self, load: Callable[[], Integrals], runtime: Runtime, folder: Path, coarse: bool) -> None:
        self._close()
        spill_beyond_budget(runtime, folder, self.world.node.size)
        backend = make_backend(runtime, self.world)
        integrals = self._integrals = load()
        if integrals.problem.summary.method == "df":
            memory = memory_budget(runtime) / 4 / self.world.node.size
            self._interaction = DensityFitted(integrals, self.world, backend, memory)
        else:
            self._interaction = Hypercontracted(
                integrals.problem, integrals.hypercontraction(coarse), self.world, backend
            )
        self.world.barrier()

    def _close(self) -> None:
        if self._integrals is not None:
            self._integrals.close()
        self._integrals = self._interaction = None

    def _set_precision(self, precision: Precision) -> None:
        assert self._interaction is not None
        self._interaction.set_precision(precision)

    def _exchange(self, density: np.ndarray, probe_weights: dict[int, float]) -> np.ndarray:
        assert self._interaction is not None
        return self._interaction.exchange(density, probe_weights)

    def _correlation(
        self, green: np.ndarray, grid: TimeGrid, keep_screened: bool, probe_terms: ProbeTerms | None
    ) -> Correlation:
        assert self._interaction is not None
        return self._interaction.correlation(green, grid, keep_screened, probe_terms)
