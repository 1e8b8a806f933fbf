"""Where a channel or master equation takes every state in the end.

The recurrent subspace, which is the support of the fixed states, is the sum of the *traps*: the
minimal subspaces that all Kraus operators leave invariant. That description involves no rates and
no superoperator, so it is found here by algebra and not by evolving anything.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import scipy.linalg

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.invariant import closure, copies_of, leak, tilt_to_invariance
from qiskit_dfs.algebra.linalg import (
    complement,
    dagger,
    eigh,
    gaussian,
    rms_norm,
    traceless,
)
from qiskit_dfs.exceptions import DFSError

_MAX_ELEMENTS = 8
_GUESSES_PER_ELEMENT = 2
_PROOFS_NEEDED = 2
_MOST_REMEMBERED = 16


def recurrent_subspaces(
    flows: Iterable[Generators], tol: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return an isometry onto the recurrent subspace in each block of a channel.

    Args:
        flows: The Kraus operators on each block, smallest block first. Jump operators together
            with the effective Hamiltonian serve as Kraus operators here.
        tol: The leak below which a subspace counts as invariant.
        rng: The source of random elements.
    """
    # Weak operators pin a trap down only loosely. Matching it to one that is known already keeps
    # equivalent traps from drifting apart.
    known: list[np.ndarray] = []
    subspaces = []
    for flow in flows:
        stack = flow.weights[:, None, None] * np.array(flow.matrices, dtype=complex)
        if flow.are_normal(tol, rng):
            known.append(stack)
            subspaces.append(np.eye(flow.dim))
            continue
        search, found = _TrapSearch(flow, tol, rng), np.empty((flow.dim, 0))
        for actions in known[-_MOST_REMEMBERED:]:
            found = search.joined(found, copies_of(actions, stack, tol))
        while (invariant := search.apart_from(found)) is not None:
            trap = search.minimal(invariant)
            known.append(dagger(trap) @ stack @ trap)
            copies = copies_of(known[-1], stack, tol) if 2 * trap.shape[1] < flow.dim else trap
            before, found = found, search.joined(found, copies if copies.size else trap)
            if found.size == before.size:
                raise _uncertified(tol)
        subspaces.append(found)
    return subspaces


class _TrapSearch:
    """Guesses come from the operators on a region, but are judged by those on the whole space."""

    def __init__(self, flow: Generators, tol: float, rng: np.random.Generator) -> None:
        kept = np.flatnonzero(flow.spreads > tol)
        weighted = [flow.weights[k] * traceless(flow.matrices[k]) for k in kept.tolist()]
        self._stack, self._tol, self._rng = np.array(weighted, dtype=complex), tol, rng
        # Weak operators guide the guesses as much as strong ones, unless they are mostly error.
        self._units = self._stack / np.maximum(flow.spreads[kept], 1e3 * tol)[:, None, None]

    def minimal(self, invariant: np.ndarray) -> np.ndarray:
        """Return a trap inside an invariant subspace."""
        while invariant.shape[1] > 1 and (smaller := self._smaller(invariant)) is not None:
            invariant = smaller
        return invariant

    def joined(self, found: np.ndarray, traps: np.ndarray) -> np.ndarray:
        """Return the span of two sets of traps; the second may repeat some of the first."""
        if not found.size or not traps.size:
            return np.hstack([found, traps])
        left, sizes, _ = np.linalg.svd(traps - found @ (dagger(found) @ traps), full_matrices=False)
        span = np.hstack([found, left[:, sizes > 0.5]])
        if leak(self._stack, span) > self._tol:
            span = tilt_to_invariance(self._stack, span)
        if leak(self._stack, span) > self._tol:
            raise _uncertified(self._tol)
        return span

    def apart_from(self, found: np.ndarray) -> np.ndarray | None:
        """Return an invariant subspace from which nothing reaches `found`, if there is one."""
        if found.shape[1] in (0, len(found)):
            return None if found.size else np.eye(len(found))
        rest = complement(found)
        basin = closure(dagger(self._stack), found, self._tol, len(found) - 1)
        if basin is not None:
            return complement(basin)
        # Errors grow along weak couplings and can swell the basin, so it is not trusted alone.
        for element in islice(self._elements(self._units), _PROOFS_NEEDED):
            guesses = rest @ scipy.linalg.eig(dagger(rest) @ element @ rest)[1]
            inflow = np.linalg.norm(dagger(found) @ (self._units @ guesses), axis=(0, 1))
            for index in np.argsort(inflow)[:_GUESSES_PER_ELEMENT]:
                if inflow[index] < max(1e-3, 20 * self._tol):
                    trap = closure(self._stack, guesses[:, [index]], self._tol, rest.shape[1])
                    if trap is not None and np.linalg.norm(dagger(found) @ trap) < 0.1:
                        return trap
        return None

    def _smaller(self, invariant: np.ndarray) -> np.ndarray | None:
        for guess in self._guesses(dagger(invariant) @ self._units @ invariant):
            smaller = closure(self._stack, invariant @ guess, self._tol, invariant.shape[1] - 1)
            if smaller is not None and np.linalg.norm(dagger(invariant) @ smaller, -2) > 0.7:
                return smaller
        return None

    def _guesses(self, units: np.ndarray) -> Iterator[np.ndarray]:
        """Yield states that may lie in a smaller invariant subspace, until there can be none.

        That is Norton's criterion. A simple eigenvalue of an element of the algebra belongs either
        to an invariant subspace or to its quotient, so its right or its left eigenvector would
        generate less than everything.
        """
        # An invariant subspace gains more than it loses, so this points towards one.
        gain = (units @ dagger(units) - dagger(units) @ units).sum(axis=0)
        yield eigh(gain)[1][:, -1:]
        proofs = 0.0
        for element in self._elements(units):
            values, left, right = scipy.linalg.eig(element, left=True)
            gaps = np.partition(np.abs(values[:, None] - values), 1)[:, 1]
            separations = gaps * np.abs(np.sum(left.conj() * right, axis=0))
            likeliest = np.argsort(-np.sum(right.conj() * (gain @ right), axis=0).real)
            sharpest = np.argmax(separations)
            # A barely simple eigenvalue has rough eigenvectors: try more, and trust it less.
            clear = separations[sharpest] > 1e-4
            count = _GUESSES_PER_ELEMENT * (1 if clear else 4)
            for index in dict.fromkeys([*likeliest[:count], sharpest]):
                yield right[:, [index]]
            basin = closure(dagger(units), left[:, [sharpest]], self._tol, len(element) - 1)
            if basin is not None:
                yield complement(basin)
            proofs += 1 if clear else 0.5 * (separations[sharpest] > 1e-13)
            if proofs >= _PROOFS_NEEDED:
                return
        raise _uncertified(self._tol)

    def _elements(self, units: np.ndarray) -> Iterator[np.ndarray]:
        """Yield random elements of the algebra without adjoints, of doubling degree."""

        def linear() -> np.ndarray:
            return np.tensordot(gaussian(self._rng, len(units)), units, 1) / np.sqrt(len(units))

        element = linear()
        for _ in range(_MAX_ELEMENTS):
            element = (element + linear()) @ (element + linear()) / 2 + linear()
            element /= rms_norm(element) or 1
            yield element


def _uncertified(tol: float) -> DFSError:
    return DFSError(
        f"The states that survive decay could not be certified at tol={tol:.1e}: some decay too "
        "slowly to tell. Try another tol, or use find_adfs."
    )
