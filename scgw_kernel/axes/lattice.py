"""Points of a lattice."""

import numpy as np


def lattice_points(vectors: np.ndarray, radius: float) -> np.ndarray:
    """The integer combinations m with |m · vectors| ≤ radius."""
    bounds = np.ceil(radius * np.linalg.norm(np.linalg.inv(vectors), axis=0)).astype(int)
    combinations = np.indices((2 * bounds + 1).tolist()).reshape(3, -1).T - bounds
    return combinations[np.linalg.norm(combinations @ vectors, axis=1) <= radius]
