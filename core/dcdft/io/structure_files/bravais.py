"""The cells that pw.x's `ibrav` stands for, as its input description (INPUT_PW) has defined them since version 6.5."""

import numpy as np

from dcdft.base.arrays import Array

# The vectors in units of the conventional cell's, a, b and c.
_PRIMITIVE = np.eye(3)
_CENTRINGS = {
    2: [[-0.5, 0, 0.5], [0, 0.5, 0.5], [-0.5, 0.5, 0]],
    3: [[0.5, 0.5, 0.5], [-0.5, 0.5, 0.5], [-0.5, -0.5, 0.5]],
    -3: [[-0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.5, 0.5, -0.5]],
    7: [[0.5, -0.5, 0.5], [0.5, 0.5, 0.5], [-0.5, -0.5, 0.5]],
    9: [[0.5, 0.5, 0], [-0.5, 0.5, 0], [0, 0, 1]],
    -9: [[0.5, -0.5, 0], [0.5, 0.5, 0], [0, 0, 1]],
    91: [[1, 0, 0], [0, 0.5, -0.5], [0, 0.5, 0.5]],
    10: [[0.5, 0, 0.5], [0.5, 0.5, 0], [0, 0.5, 0.5]],
    11: [[0.5, 0.5, 0.5], [-0.5, 0.5, 0.5], [-0.5, -0.5, 0.5]],
    13: [[0.5, 0, -0.5], [0, 1, 0], [0.5, 0, 0.5]],
    -13: [[0.5, 0.5, 0], [-0.5, 0.5, 0], [0, 0, 1]],
}


def bravais_cell(ibrav: int, celldm: Array) -> Array:
    """Rows are vectors, in units of celldm(1). `celldm` holds all six, with zeros if not given. Raises ValueError."""
    _, b, c, fourth, fifth, sixth = celldm
    if ibrav in (5, -5):
        return _rhombohedral(fourth, about_z=ibrav == 5)
    if ibrav in (1, 2, 3, -3):
        conventional = _conventional(1, 1)
    elif ibrav in (4, 6, 7):
        conventional = _conventional(1, c, cos_ab=-0.5 if ibrav == 4 else 0)
    elif ibrav in (8, 9, -9, 91, 10, 11):
        conventional = _conventional(b, c)
    elif ibrav in (12, 13):
        conventional = _conventional(b, c, cos_ab=fourth)
    elif ibrav in (-12, -13):
        conventional = _conventional(b, c, cos_ac=fifth)
    elif ibrav == 14:
        conventional = _conventional(b, c, cos_bc=fourth, cos_ac=fifth, cos_ab=sixth)
    else:
        raise ValueError(f"ibrav = {ibrav} is not a lattice")
    return np.array(_CENTRINGS.get(ibrav, _PRIMITIVE)) @ conventional


def _conventional(b: float, c: float, cos_bc: float = 0, cos_ac: float = 0, cos_ab: float = 0) -> Array:
    """With a along x and b in the xy plane, which is the Cholesky factor of the metric."""
    cosines = np.array([[1, cos_ab, cos_ac], [cos_ab, 1, cos_bc], [cos_ac, cos_bc, 1]])
    if min(b, c) <= 0 or np.linalg.eigvalsh(cosines).min() < 1e-9:
        raise ValueError("a length that this ibrav needs is missing, or its cosines make no cell")
    return np.array([[1], [b], [c]]) * np.linalg.cholesky(cosines)


def _rhombohedral(cosine: float, about_z: bool) -> Array:
    """Three unit vectors at equal angles, about z or else about (1, 1, 1)."""
    if not -0.5 < cosine < 1:
        raise ValueError("the cosine of a rhombohedral cell's angle must lie between -0.5 and 1")
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if about_z:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return (z + np.sqrt(2) * y * (1 - 3 * np.eye(3))) / np.sqrt(3)
