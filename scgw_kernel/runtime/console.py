"""What the command prints. It is kept to ASCII, since some MPI launchers cut their output at the first other byte."""

import logging
import sys

SPELLED_OUT = str.maketrans(
    {"Σ": "Sigma", "ω": "omega", "β": "beta", "μ": "mu", "Γ": "Gamma", "ε": "eps", "Å": "Angstrom"}
    | {"±": "+-", "×": "x", "·": "*", "≠": "!=", "⁻": "^-", "¹": "1", "²": "^2", "³": "^3", "₀": "0"}
    | {"−": "-", "↑": "_up", "↓": "_down"}
)


def plain(text: str) -> str:
    return text.translate(SPELLED_OUT).encode("ascii", "backslashreplace").decode()


class _PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return plain(super().format(record))


def log_to_standard_output() -> None:
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_PlainFormatter())
    log = logging.getLogger("scgw_kernel")
    log.handlers[:] = [handler]
    log.setLevel(logging.INFO)
