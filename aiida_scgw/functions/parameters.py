"""Deriving one set of parameters from another, on the record."""

from aiida import orm
from aiida.engine import calcfunction

from scgw_kernel.settings.dependencies import Product, keys_for
from scgw_kernel.settings.overrides import merged


@calcfunction
def update_parameters(parameters: orm.Dict, changes: orm.Dict) -> orm.Dict:
    """Change some keys, section by section."""
    return orm.Dict(merged(parameters.get_dict(), changes.get_dict()))


@calcfunction
def split_parameters(parameters: orm.Dict) -> dict[str, orm.Dict]:
    """Give each stage only the keys that it depends on, so that the cache serves it when others change."""
    values = merged({}, parameters.get_dict())
    return {
        "integrals": orm.Dict(keys_for(Product.START, values)),
        "solve": orm.Dict(keys_for(Product.SOLUTION, values)),
        "spectra": orm.Dict(merged(keys_for(Product.SPECTRA, values), {"spectra": {"plot_format": "none"}})),
    }
