"""The input, as typed models: the one definition that the command and the AiiDA plugin share."""

from scgw_kernel.settings.base import parse
from scgw_kernel.settings.hamiltonian import Hamiltonian
from scgw_kernel.settings.sections import Runtime, Settings, Solver, Spectra
from scgw_kernel.settings.structure import Structure

__all__ = ["Hamiltonian", "Runtime", "Settings", "Solver", "Spectra", "Structure", "parse"]
