"""The WorkChain `scgw.compare`."""

from collections.abc import Mapping
from typing import Any

from aiida.engine import ExitCode, while_

from aiida_scgw.functions.schemes import compare_schemes
from aiida_scgw.workflows.sweep import Sweep
from scgw_kernel.results import SCHEME_NAMES, WITH_SCREENING

LADDERS = {
    "label": "qsgw_ladder",
    "name": SCHEME_NAMES["qsgw"] + WITH_SCREENING["ladder"],
    "changes": {"solver": {"scheme": "qsgw", "screening": "ladder"}},
    "shares": "qsgw",
    "starts_from": "qsgw",
    "is_optional": True,
}


class CompareWorkChain(Sweep):
    """G₀W₀, QSGW without and with ladders, and scGW on one set of integrals, beside their mean-field start."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.outline(
            cls.choose_cell,
            cls.setup,
            while_(cls.has_waiting_points)(cls.run_points, cls.inspect_points, cls.add_ladders),
            cls.results,
        )
        spec.exit_code(410, "ERROR_SCHEME_FAILED", "The study has the other schemes alone. {reason}")

    @classmethod
    def foreseen_points(cls, inputs: Mapping[str, Any]) -> list[dict[str, Any]]:
        # The integrals are those of the dearest scheme, whose cost should decide `method = "auto"`.
        first, *others = (
            {
                "label": scheme,
                "name": SCHEME_NAMES[scheme],
                "changes": {"solver": {"scheme": scheme, "screening": None}},
            }
            for scheme in ("scgw", "qsgw", "g0w0")
        )
        return [first, *(point | {"shares": first["label"]} for point in others), LADDERS]

    def setup(self) -> None:
        self.plan([point for point in self.foreseen_points(self.inputs) if "is_optional" not in point])

    def add_ladders(self) -> None:
        """They begin with QSGW's solution, once that has shown a gap."""
        if "qsgw" not in self.ctx or self.ctx.get("has_judged_ladders"):
            return
        self.ctx.has_judged_ladders = True
        plain = self.finished().get("qsgw")
        if plain is None or plain["vbm_ev"] is None:
            self.report(f"{LADDERS['name']} is left out, since it needs the gap of a plain QSGW run")
            return
        self.plan([dict(LADDERS)])

    def results(self) -> ExitCode | None:
        if not (results := self.finished()):
            return self.too_few()
        self.out("study", study := compare_schemes(self.missing(), **results))
        reason = "; ".join("{name}: {reason}".format(**entry) for entry in study["missing"])
        return self.exit_codes.ERROR_SCHEME_FAILED.format(reason=reason) if reason else None
