"""AiiDA plugin for self-consistent finite-temperature GW."""

from scgw_kernel import __version__

__all__ = ["__version__"]
