"""Deleting the large files of a run that has succeeded."""

from typing import Any

from aiida import orm
from aiida.engine import WorkChain

from aiida_scgw.workflows.reporting import ReportingWorkChain


class CleaningWorkChain(ReportingWorkChain):
    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "clean_workdir",
            valid_type=orm.Bool,
            default=lambda: orm.Bool(False),
            help="Delete the large files on the remote computer after a success. The results are in the database.",
        )

    def on_finish(self, result: Any, successful: bool) -> None:
        """Clean before the node says that it has finished, or the next run could take a doomed folder from the cache.

        A failed run keeps its files, so that it can be resumed; so does a cached job, whose folder is another's.
        """
        super().on_finish(result, successful)
        if self.inputs.clean_workdir.value and self.node.exit_status == 0:
            jobs = [job for job in self.node.called_descendants if isinstance(job, orm.CalcJobNode)]
            own = [job for job in jobs if "remote_folder" in job.outputs and not job.base.caching.is_created_from_cache]
            self.report(f"Cleaned {sum(map(self._clean, own))} of {len(own)} remote folders")

    def on_terminated(self) -> None:
        # This passes over BaseRestartWorkChain, which would clean after a failure too.
        WorkChain.on_terminated(self)

    def _is_needed_elsewhere(self, folder: orm.RemoteData) -> bool:
        """Whether a run outside this one, which has not ended, has the folder or a copy that the cache made of it."""
        filters = {"attributes.remote_path": folder.get_remote_path(), "dbcomputer_id": folder.computer.pk}
        ours = {self.node.pk, *(node.pk for node in self.node.called_descendants)}
        for copy in orm.QueryBuilder().append(orm.RemoteData, filters=filters).all(flat=True):
            for user in (copy.creator, *copy.base.links.get_outgoing(orm.ProcessNode).all_nodes()):
                while user is not None and user.pk not in ours:
                    if not user.is_terminated:
                        return True
                    user = user.caller
        return False

    def _clean(self, job: orm.CalcJobNode) -> bool:
        if self._is_needed_elsewhere(job.outputs.remote_folder):
            self.report(f"Kept the files of job {job.pk}, which another run is using")
            return False
        try:
            job.outputs.remote_folder._clean()
        except Exception as error:  # each transport has its own errors, and none of them may cost the results
            self.report(f"Could not clean job {job.pk} ({error}); try `verdi calcjob cleanworkdir {job.pk}`")
            return False
        return True
