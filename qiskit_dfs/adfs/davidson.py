"""A small working space for a narrow code in a wide register.

A code that uses few of a block's copies can slide towards the others at almost no cost. L-BFGS
needs hundreds of steps for those soft directions, and each reads every Kraus operator. Inside a
space that holds all the copies, the same steps are cheap. The space then grows by the true
gradient, as in Davidson's method, until that gradient has nothing to add.
"""

import numpy as np

from qiskit_dfs.algebra.linalg import dagger, gaussian
from qiskit_dfs.codes.fidelity import KrausInfidelity

_SHARE_OF_SPACE = 16
_FILTER_DEGREE = 9
_SOFT_BAND = 0.18


def is_narrow(dim: int, width: int) -> bool:
    """Whether a working space pays for a code with this many columns."""
    return dim >= 256 and 2 * _SHARE_OF_SPACE * width <= dim


class WorkingSpace:
    """An `Objective` on coordinates in `basis`, equal to J of the code that they stand for."""

    def __init__(self, infidelity: KrausInfidelity, code: np.ndarray) -> None:
        self._infidelity = infidelity
        dim = len(code)
        self.basis = np.empty((dim, 0), dtype=complex)
        # Each Kraus operator times the basis is basis @ actions + outside.
        self._outside = infidelity.images(self.basis).astype(complex)
        self._actions = self._outside[:, :0]
        self.extend(np.hstack([code.reshape(dim, -1), _other_copies(infidelity, code)]))

    def extend(self, directions: np.ndarray) -> None:
        """Add directions to the space."""
        for _ in range(2):  # twice, since they may lie almost inside it
            directions = np.linalg.qr(directions - self.basis @ (dagger(self.basis) @ directions))[
                0
            ]
        new_rows = dagger(directions) @ self._outside
        self._outside -= directions @ new_rows
        self.basis = np.hstack([self.basis, directions])
        images = self._infidelity.images(directions)
        new_columns = dagger(self.basis) @ images
        self._actions = np.concatenate([np.hstack([self._actions, new_rows]), new_columns], axis=2)
        self._outside = np.concatenate([self._outside, images - self.basis @ new_columns], axis=2)
        flat = self._outside.reshape(-1, self.basis.shape[1])
        self._inside, self._leakage = KrausInfidelity(self._actions), dagger(flat) @ flat

    def __call__(self, coordinates: np.ndarray, gauge_dim: int) -> tuple[float, np.ndarray]:
        """Return J and its gradient in the coordinates."""
        code = coordinates.reshape(len(coordinates), gauge_dim, -1)
        value, gradient = self._inside.value_and_gradient(code)
        leaked = self._leakage @ coordinates / coordinates.shape[1]
        return value + np.vdot(coordinates, leaked).real, gradient.reshape(
            leaked.shape
        ) + 2 * leaked


def _other_copies(infidelity: KrausInfidelity, code: np.ndarray) -> np.ndarray:
    """Return states on which the noise acts nearly as on `code`, by Chebyshev filtering."""
    dim, gauge_dim, _ = code.shape
    rng, misfit = np.random.default_rng(0), infidelity.misfit_operator(code)
    probe = gaussian(rng, (dim, gauge_dim, 1))
    for _ in range(6):
        probe = misfit(probe / np.linalg.norm(probe))
    top = 1.3 * np.linalg.norm(probe)
    centre, radius = top * (1 + _SOFT_BAND) / 2, top * (1 - _SOFT_BAND) / 2
    before = gaussian(rng, (dim, gauge_dim, dim // (_SHARE_OF_SPACE * gauge_dim)))
    copies = (misfit(before) - centre * before) / radius
    for _ in range(_FILTER_DEGREE - 1):
        before, copies = copies, 2 * (misfit(copies) - centre * copies) / radius - before
    return copies.reshape(dim, -1)
