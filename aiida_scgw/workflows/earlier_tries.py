"""Finding where an earlier work chain with the same inputs left off."""

from typing import Any

from aiida import orm
from aiida.common.links import LinkType
from aiida.engine import CalcJob

from aiida_scgw.calculations.base import ScgwCalculation
from scgw_kernel.settings.overrides import merged

# A restarting work chain has the inputs of its job under this prefix.
NAMESPACE = "scgw__"


def last_job_of_earlier_try(chain: orm.WorkChainNode) -> orm.CalcJobNode | None:
    """The last job of the latest earlier work chain that had the same task, and this release's numbers."""
    query = orm.QueryBuilder().append(
        orm.WorkChainNode, tag="chain", project="*", filters={"process_type": chain.process_type, "id": {"<": chain.pk}}
    )
    query.append(
        orm.StructureData,
        with_outgoing="chain",
        filters={"extras._aiida_hash": chain.inputs.scgw.structure.base.caching.compute_hash()},
    )
    task = _task_of(chain)
    for earlier in query.order_by({"chain": {"id": "desc"}}).all(flat=True):
        jobs = [job for job in earlier.called if isinstance(job, orm.CalcJobNode)]
        if jobs and _task_of(earlier) == task:
            last = max(jobs, key=lambda job: job.pk)
            version = last.base.attributes.get(CalcJob.KEY_CACHE_VERSION, {}).get("calc_job")
            return last if version == ScgwCalculation.CACHE_VERSION else None
    return None


def _task_of(chain: orm.WorkChainNode) -> dict[str, Any]:
    """The inputs of the job, with the hash for each node. [runtime] is left out, since no result depends on it."""
    links = chain.base.links.get_incoming(link_type=LinkType.INPUT_WORK).all()
    hashes = {own.link_label: own.node.base.caching.get_hash() for own in links if own.link_label.startswith(NAMESPACE)}
    physics = merged({}, chain.inputs.scgw.parameters.get_dict())
    physics.pop("runtime", None)
    return hashes | {f"{NAMESPACE}parameters": physics}
