"""The kinds of material that the builders take, with the names and values of aiida-quantumespresso's."""

from enum import Enum

__all__ = ["ElectronicType", "SpinType"]


class ElectronicType(Enum):
    METAL = "metal"
    INSULATOR = "insulator"
    AUTOMATIC = "automatic"


class SpinType(Enum):
    NONE = "none"
    COLLINEAR = "collinear"
    NON_COLLINEAR = "non_collinear"
    SPIN_ORBIT = "spin_orbit"
