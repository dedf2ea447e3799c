"""Deriving one set of parameters from another, on the record."""

from aiida import orm
from aiida.engine import calcfunction

from scgw_kernel.settings.overrides import merged

# The keys of [solver] that the integrals and the start depend on.
START_KEYS = ("start", "beta", "method", "thc_accuracy", "start_damping", "start_iterations")


@calcfunction
def update_parameters(parameters: orm.Dict, changes: orm.Dict) -> orm.Dict:
    """Change some keys, section by section."""
    return orm.Dict(merged(parameters.get_dict(), changes.get_dict()))


@calcfunction
def split_parameters(parameters: orm.Dict) -> dict[str, orm.Dict]:
    """Give each stage only the keys that it depends on, so that the cache serves it when others change."""
    values = merged({}, parameters.get_dict())
    solver, runtime = values.get("solver", {}), values.get("runtime", {})
    system = {name: values.get(name, {}) for name in ("structure", "hamiltonian")}
    on_host = {"runtime": {key: value for key, value in runtime.items() if key in ("memory_gb", "scratch")}}
    # The default, 'screened', is refused for a slab; these two stages do not depend on the choice.
    neutral = {"finite_size": "exchange"}
    return {
        "integrals": orm.Dict(
            system | on_host | {"solver": neutral | {key: solver[key] for key in START_KEYS if key in solver}}
        ),
        "solve": orm.Dict(system | {"solver": solver, "runtime": runtime}),
        "spectra": orm.Dict(
            system | on_host | {"solver": neutral, "spectra": values.get("spectra", {}) | {"plot_format": "none"}}
        ),
    }
