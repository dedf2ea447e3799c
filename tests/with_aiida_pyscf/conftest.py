from tests.plugin.conftest import (  # noqa: F401
    aiida_config,
    aiida_config_factory,
    aiida_profile_factory,
    code,
    computer,
    daemon,
    finish,
    profile,
    storage,
)
