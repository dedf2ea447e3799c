"""Time the query API on 1,000 stored results, in a temporary SQLite profile."""

import json
import os
import tempfile
import time
from pathlib import Path

RESULTS = 1000
TEMPLATE = Path(__file__).parents[1] / "tests" / "formats" / "v1" / "result.json"


def store_results() -> None:
    """Each is a solve and its spectra, as `scgw.bands` leaves them."""
    from aiida import orm
    from aiida.common.links import LinkType
    from aiida.manage import get_manager

    from aiida_scgw.queries import SOLVE, SPECTRA

    values = json.loads(TEMPLATE.read_text(encoding="utf-8"))
    computer = orm.Computer("here", "localhost", transport_type="core.local", scheduler_type="core.direct").store()
    structure = orm.StructureData(cell=[[3, 0, 0], [0, 3, 0], [0, 0, 3]])
    structure.append_atom(symbols="He", position=(0, 0, 0))
    structure.store()
    with get_manager().get_profile_storage().transaction():
        for index in range(RESULTS):
            inputs = {"structure": structure}
            for kind in SOLVE, SPECTRA:
                job = orm.CalcJobNode(computer=computer, process_type=kind)
                job.set_exit_status(0)
                for label, node in inputs.items():
                    job.base.links.add_incoming(node, LinkType.INPUT_CALC, label)
                job.store()
                folder = orm.RemoteData(computer=computer, remote_path=f"/scratch/{index}")
                for label, node in {
                    "output_parameters": orm.Dict(values | {"beta": 100 + index % 10}),
                    "remote_folder": folder,
                }.items():
                    node.base.links.add_incoming(job, LinkType.CREATE, label)
                    node.store()
                inputs["solution_folder"] = folder


def main() -> None:
    from aiida.manage.configuration import create_profile, get_config, load_profile

    from aiida_scgw.queries import find_results

    create_profile(
        get_config(create=True),
        name="benchmark",
        email="a@localhost",
        storage_backend="core.sqlite_dos",
        storage_config={},
    )
    load_profile("benchmark")
    store_results()
    for filters in {}, {"formula": "He", "basis": "gth-dzv", "kmesh": 2, "beta": 103, "converged": True}:
        began = time.perf_counter()
        rows = find_results(**filters)
        print(f"{len(rows)} of {RESULTS} results in {time.perf_counter() - began:.2f} s, for {filters}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["AIIDA_PATH"]:
        main()
