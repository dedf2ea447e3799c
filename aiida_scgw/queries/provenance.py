"""Following the stored links back from a node."""

from aiida import orm
from aiida.common.links import LinkType

SOLVE, SPECTRA = "aiida.calculations:scgw.solve", "aiida.calculations:scgw.spectra"
# The outputs that can hold what a process found. Each rests on at least the runs of those after it.
CONCLUSIONS = ("estimate", "study", "result", "output_parameters")


def chain_behind(node: orm.Node) -> list[orm.Node]:
    """The calculations and data that a node was made from, by stored links alone: oldest first, and itself last."""
    found, waiting = {node.pk: node}, [node]
    while waiting:
        for parent in (
            waiting.pop().base.links.get_incoming(link_type=(LinkType.CREATE, LinkType.INPUT_CALC)).all_nodes()
        ):
            if parent.pk not in found:
                found[parent.pk] = parent
                waiting.append(parent)
    return sorted(found.values(), key=lambda own: (own is node, own.ctime))


def structure_behind(node: orm.Node) -> orm.StructureData:
    """The structure that the scGW jobs behind a node were run on."""
    jobs = [own for own in chain_behind(node) if (own.process_type or "").startswith("aiida.calculations:scgw.")]
    if not jobs:
        raise ValueError(f"node {node.pk} does not come from an scGW calculation")
    return jobs[-1].inputs.structure


def conclusions_of(process: orm.ProcessNode) -> dict[str, orm.Dict]:
    """The outputs that hold what a job, a calcfunction or a work chain found, by name, the most inclusive first."""
    links = process.base.links.get_outgoing(orm.Dict, link_type=(LinkType.CREATE, LinkType.RETURN)).all()
    outputs = {link.link_label: link.node for link in links}
    return {name: outputs[name] for name in CONCLUSIONS if name in outputs}


def conclusion_of(process: orm.ProcessNode) -> orm.Dict | None:
    return next(iter(conclusions_of(process).values()), None)


def runs_behind(node: orm.Dict) -> list[orm.CalcJobNode]:
    """The solve and spectra jobs whose figures went into a result or a study, oldest first.

    A job that only gave another its start is not among them.
    """
    creator = node.creator
    if not isinstance(creator, orm.CalcFunctionNode):
        return [creator] if creator is not None and creator.process_type in (SOLVE, SPECTRA) else []
    sources = creator.base.links.get_incoming(orm.Dict, link_type=LinkType.INPUT_CALC).all_nodes()
    jobs = {job.pk: job for source in sources for job in runs_behind(source)}
    return sorted(jobs.values(), key=lambda job: job.ctime)
