"""Which gaps and couplings are safe to act on."""

from dataclasses import dataclass

import numpy as np

_WEAKEST_SHARE = 1e-3
_RELAXATION = 0.7


@dataclass
class Resolution:
    """The line between the features that one round acts on and those that it leaves.

    Splitting at a gap g turns an input error e into an error e/g in the eigenvectors, which shows
    as a false coupling of `scale` * e/g. Acting only on features above sqrt(`scale` * `tol`) keeps
    that below the line. What is left is smaller, and sets the scale of a later round.

    Attributes:
        tol: The size of the input's errors.
        scale: The size of the largest feature seen in this round.
        caution: Falls from 1 while rounds find nothing to act on.
    """

    tol: float
    scale: float = 0.0
    caution: float = 1.0

    def observe(self, size: float) -> None:
        """Take note of a feature of this size."""
        self.scale = max(self.scale, float(size))

    def threshold(self, strongest: float) -> float:
        """Return the least gap or coupling to act on, given the `strongest` of its kind."""
        stable = min(_WEAKEST_SHARE * self.scale, strongest / 4)
        return self.caution * max(stable, 2 * np.sqrt(max(self.scale, self.tol) * self.tol))

    def next_round(self, progressed: bool) -> None:
        """Forget the scale, and grow bolder if the last round changed nothing."""
        self.scale = 0.0
        factor = 1 / _RELAXATION if progressed else _RELAXATION
        self.caution = min(1.0, self.caution * factor)
