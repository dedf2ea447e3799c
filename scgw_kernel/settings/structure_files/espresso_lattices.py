"""The lattice vectors that Quantum ESPRESSO builds for each value of `ibrav`."""

from math import sqrt

import numpy as np


def bravais_lattice(ibrav: int, celldm: dict[int, float]) -> np.ndarray:
    """The vectors as rows, in units of a. `celldm` has b/a and c/a under 2 and 3, and cosines under 4 to 6."""
    b, c = celldm.get(2, 0.0), celldm.get(3, 0.0)
    if (abs(ibrav) >= 8 and b <= 0) or ((ibrav == 4 or abs(ibrav) >= 6) and c <= 0):
        raise ValueError(f"ibrav = {ibrav} needs the other lengths of the cell too, as celldm or as B and C")
    cos4, cos5, cos6 = (celldm.get(index, 0.0) for index in (4, 5, 6))
    if max(abs(cos4), abs(cos5), abs(cos6)) >= 1:
        raise ValueError("celldm(4) to celldm(6), or cosAB, cosAC and cosBC, must be cosines, not angles")
    if abs(ibrav) == 5:
        return _rhombohedral(cos4, is_about_z=ibrav > 0)
    if ibrav == 14:
        sin6 = sqrt(1 - cos6**2)
        height = sqrt(1 + 2 * cos4 * cos5 * cos6 - cos4**2 - cos5**2 - cos6**2) / sin6
        return np.array([[1, 0, 0], [b * cos6, b * sin6, 0], [c * cos5, c * (cos4 - cos5 * cos6) / sin6, c * height]])
    slanted_b, slanted_c = [b * cos4, b * sqrt(1 - cos4**2), 0], [c * cos5, 0, c * sqrt(1 - cos5**2)]
    lattices: dict[int, list[list[float]]] = {
        1: [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        2: [[-0.5, 0, 0.5], [0, 0.5, 0.5], [-0.5, 0.5, 0]],
        3: [[0.5, 0.5, 0.5], [-0.5, 0.5, 0.5], [-0.5, -0.5, 0.5]],
        -3: [[-0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.5, 0.5, -0.5]],
        4: [[1, 0, 0], [-0.5, sqrt(3) / 2, 0], [0, 0, c]],
        6: [[1, 0, 0], [0, 1, 0], [0, 0, c]],
        7: [[0.5, -0.5, c / 2], [0.5, 0.5, c / 2], [-0.5, -0.5, c / 2]],
        8: [[1, 0, 0], [0, b, 0], [0, 0, c]],
        9: [[0.5, b / 2, 0], [-0.5, b / 2, 0], [0, 0, c]],
        -9: [[0.5, -b / 2, 0], [0.5, b / 2, 0], [0, 0, c]],
        91: [[1, 0, 0], [0, b / 2, -c / 2], [0, b / 2, c / 2]],
        10: [[0.5, 0, c / 2], [0.5, b / 2, 0], [0, b / 2, c / 2]],
        11: [[0.5, b / 2, c / 2], [-0.5, b / 2, c / 2], [-0.5, -b / 2, c / 2]],
        12: [[1, 0, 0], slanted_b, [0, 0, c]],
        -12: [[1, 0, 0], [0, b, 0], slanted_c],
        13: [[0.5, 0, -c / 2], slanted_b, [0.5, 0, c / 2]],
        -13: [[0.5, b / 2, 0], [-0.5, b / 2, 0], slanted_c],
    }
    if ibrav not in lattices:
        raise ValueError(f"there is no ibrav = {ibrav}")
    return np.array(lattices[ibrav], float)


def _rhombohedral(cosine: float, is_about_z: bool) -> np.ndarray:
    """Three unit vectors at equal angles, around z or around (1, 1, 1)."""
    x, y, z = sqrt((1 - cosine) / 2), sqrt((1 - cosine) / 6), sqrt((1 + 2 * cosine) / 3)
    if is_about_z:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return (z + sqrt(2) * y - 3 * sqrt(2) * y * np.eye(3)) / sqrt(3)
