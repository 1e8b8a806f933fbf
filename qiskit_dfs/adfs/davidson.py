"""Davidson's method: minimising over a small, growing subspace of a wide register.

The noise acts almost alike on all copies of a gauge space, so a code that uses few of them can turn
towards the others at almost no cost. L-BFGS needs hundreds of steps along such flat directions, and
each applies every Kraus operator. Inside a subspace that holds all the copies, the steps are cheap.
"""

import numpy as np

from qiskit_dfs.algebra.linalg import dagger, gaussian
from qiskit_dfs.codes.fidelity import Infidelity, KrausInfidelity

_LEAST_DIM = 256
_SHARE_OF_SPACE = 16  # the subspace begins with about 1/16 of the register's dimensions
_FILTER_DEGREE = 9
_PASS_BAND = 0.18  # the lowest part of the spectrum, which the Chebyshev filter keeps


class DavidsonSpace:
    """The infidelity of the code `basis` @ C, as an `Objective` on the coordinates C."""

    def __init__(self, infidelity: KrausInfidelity, code: np.ndarray) -> None:
        self._infidelity = infidelity
        dim = len(code)
        self.basis = np.empty((dim, 0), dtype=complex)
        # Each Kraus operator times the basis is basis @ actions + outside.
        self._outside = infidelity.images(self.basis).astype(complex)
        self._actions = self._outside[:, :0]
        self.extend(np.hstack([code.reshape(dim, -1), _other_copies(infidelity, code)]))

    @classmethod
    def if_faster(
        cls, infidelity: Infidelity, isometry: np.ndarray, gauge_dim: int
    ) -> "DavidsonSpace | None":
        """Return a space around this code, if it is small enough for that to save time."""
        dim, width = isometry.shape
        is_small = dim >= max(_LEAST_DIM, 2 * _SHARE_OF_SPACE * width)
        if is_small and isinstance(infidelity, KrausInfidelity):
            return cls(infidelity, isometry.reshape(dim, gauge_dim, -1))
        return None

    def extend(self, directions: np.ndarray) -> None:
        """Add directions to the space."""
        for _ in range(2):  # twice, since they may lie almost inside it
            inside = self.basis @ (dagger(self.basis) @ directions)
            directions = np.linalg.qr(directions - inside)[0]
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
        """Return the infidelity and its gradient in the coordinates."""
        code = coordinates.reshape(len(coordinates), gauge_dim, -1)
        value, gradient = self._inside.value_and_gradient(code)
        leaked = self._leakage @ coordinates / coordinates.shape[1]
        gradient = gradient.reshape(leaked.shape) + 2 * leaked
        return value + np.vdot(coordinates, leaked).real, gradient


def _other_copies(infidelity: KrausInfidelity, code: np.ndarray) -> np.ndarray:
    """Return states on which the noise acts nearly as on `code`, by Chebyshev filtering."""
    dim, gauge_dim, _ = code.shape
    rng, misfit = np.random.default_rng(0), infidelity.misfit_operator(code)
    probe = gaussian(rng, (dim, gauge_dim, 1))
    for _ in range(6):
        probe = misfit(probe / np.linalg.norm(probe))
    top = 1.3 * np.linalg.norm(probe)
    centre, radius = top * (1 + _PASS_BAND) / 2, top * (1 - _PASS_BAND) / 2
    before = gaussian(rng, (dim, gauge_dim, dim // (_SHARE_OF_SPACE * gauge_dim)))
    copies = (misfit(before) - centre * before) / radius
    for _ in range(_FILTER_DEGREE - 1):
        before, copies = copies, 2 * (misfit(copies) - centre * copies) / radius - before
    return copies.reshape(dim, -1)
