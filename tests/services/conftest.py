"""The plugin's fixtures, on the PostgreSQL server that `run` starts."""

import os

import pytest

from tests.plugin.conftest import (  # noqa: F401
    aiida_config,
    aiida_config_factory,
    aiida_profile_factory,
    code,
    computer,
    daemon,
    finish,
    profile,
)


@pytest.fixture(scope="session")
def storage(tmp_path_factory):
    if "SCGW_POSTGRES_PORT" not in os.environ:
        return {}
    config = {
        "database_engine": "postgresql_psycopg",
        "database_hostname": "127.0.0.1",
        "database_port": int(os.environ["SCGW_POSTGRES_PORT"]),
        "database_name": "postgres",
        "database_username": "postgres",
        "database_password": "",
        "repository_uri": tmp_path_factory.mktemp("repository").as_uri(),
    }
    return {"storage_backend": "core.psql_dos", "storage_config": config}
