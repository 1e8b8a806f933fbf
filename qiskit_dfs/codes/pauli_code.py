"""Codes of Pauli noise, at any number of qubits.

A code's *frame* is its Clifford decoder. The frame's `roles` list the qubits that, after decoding,
are the logical qubits, then the gauge qubits, and then the check qubits. Check qubit j holds bit j
of the code's *syndrome*.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qiskit.quantum_info import Pauli, PauliList, SparsePauliOp

from qiskit_dfs.algebra.mps.code_mps import CodeMps
from qiskit_dfs.algebra.mps.stabilizer import stabilizer_mps
from qiskit_dfs.algebra.result import Block
from qiskit_dfs.algebra.symplectic import PauliFrame
from qiskit_dfs.codes.circuit_code import CircuitCode, CircuitSubcode
from qiskit_dfs.codes.code import Code, width_of
from qiskit_dfs.codes.io.archive import Fields, reader_of
from qiskit_dfs.codes.io.pauli_format import pauli_fields, read_pauli_fields
from qiskit_dfs.codes.logical_channel import pauli_logical_choi
from qiskit_dfs.codes.pauli_fidelity import pauli_method
from qiskit_dfs.codes.restriction import Restriction, restrict_with_clifford
from qiskit_dfs.codes.score import ScoreMethod
from qiskit_dfs.codes.validation import ObservableLike
from qiskit_dfs.encoders.clifford import clifford_encoder
from qiskit_dfs.encoders.sources import CliffordSource, Source
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.single_operators import is_pauli_sum, read_operator
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.operators import Operand
from qiskit_dfs.utils.dimensions import is_power_of_two, num_qubits_for


class PauliCode(CircuitCode):
    """A stabiliser subsystem code, as `find_dfs` returns for Pauli noise.

    It has all that a `Code` has, as far as memory allows. At any width it has a Clifford encoder,
    logical operators, lifted Pauli observables, and any `subcode`. One of whole qubits is itself a
    `PauliCode`.

    Examples:
        >>> from qiskit_dfs import find_dfs
        >>> find_dfs(["X" * 100, "Z" * 100])[0]
        <PauliCode on 100 qubits: gauge_dim 1, logical_dim 2^98>
    """

    _is_stabilizer = True

    def __init__(self, frame: PauliFrame, syndrome: int) -> None:
        # The frame is the Clifford decoder, and says which qubits are logical, gauge and check
        # qubits after it. In this code, check qubit j then holds bit j of the syndrome.
        self._frame = frame
        self._syndrome = syndrome
        make_circuit = partial(clifford_encoder, frame, syndrome)
        num_qubits = len(frame.roles)
        make_mps = partial(stabilizer_mps, frame, syndrome)
        super().__init__(make_circuit, num_qubits, frame.num_gauge, frame.num_logical, make_mps)

    @property
    def _signature(self) -> Hashable:
        """The shape, and the syndrome, which tells apart the many codes of one noise."""
        return super()._signature, self._syndrome

    def logical_operators(self) -> tuple[PauliList, PauliList]:
        """Return the physical X, and the physical Z, of each logical qubit, with their signs.

        Examples:
            >>> from qiskit_dfs import find_dfs
            >>> xs, zs = find_dfs(["ZZI", "IZZ"])[0].logical_operators()
            >>> bool(xs[0].anticommutes(zs[0]))
            True
        """
        # Each column is the operator i^phase X^x Z^z. Qiskit's phase is a power of -i, for the
        # string in which each qubit with both X and Z holds Y = i X Z.
        x, z, phase = self._frame.logical_operators()
        num_y = (x & z).sum(axis=0)
        paulis = PauliList.from_symplectic(z.T, x.T, (num_y - phase) % 4)
        return paulis[: self.num_logical_qubits], paulis[self.num_logical_qubits :]

    def _logical_paulis(self) -> Sequence[PauliList]:
        """Return the `logical_operators`, for callers that take any kind of code."""
        return self.logical_operators()

    def _first_levels(self, logical_dim: int) -> Code:
        """Return a subcode, which is a `PauliCode` too if its levels are those of whole qubits."""
        whole_qubits = self._first_qubits(num_qubits_for(logical_dim))
        if is_power_of_two(logical_dim):
            return whole_qubits
        return CircuitSubcode(whole_qubits, logical_dim)

    def _first_qubits(self, num_kept: int) -> PauliCode:
        """Return the subcode of the first `num_kept` logical qubits."""
        # The frame lists the logical qubits, then the gauge qubits, then the check qubits.
        frame = self._frame
        boundaries = [num_kept, frame.num_logical, frame.num_logical + frame.num_gauge]
        kept, dropped, gauge, checks = np.split(frame.roles, boundaries)

        # The logical qubits that are dropped become the first check qubits, and hold 0.
        roles = np.concatenate([kept, gauge, dropped, checks])
        smaller_frame = replace(frame, roles=roles, num_logical=num_kept)
        syndrome = self._syndrome << len(dropped)
        return PauliCode(smaller_frame, syndrome)

    def _matrix_product(self, num_levels: int) -> CodeMps | None:
        """Return the first levels as a matrix product state, unless they are too entangled."""
        return stabilizer_mps(self._frame, self._syndrome, num_levels)

    def lift_observable(self, observable: ObservableLike) -> SparsePauliOp:
        """Return the physical observable, with each logical Pauli replaced by its operator."""
        if not is_pauli_sum(observable):
            return super().lift_observable(observable)
        terms = read_operator(observable)
        if terms.num_qubits != self.num_logical_qubits or terms.coeffs.imag.any():
            raise DFSError(
                f"The observable must be Hermitian and act on {self.num_logical_qubits} qubit(s). "
                "Check its width and its coefficients."
            )

        logical_xs, logical_zs = self.logical_operators()
        identity = Pauli("I" * width_of(self))
        strings = []
        for has_x, has_z in zip(terms.paulis.x, terms.paulis.z, strict=True):
            # The term is its X factors times its Z factors, and times i for each Y = i X Z.
            num_y = int(np.count_nonzero(has_x & has_z))
            string = identity * 1j ** (num_y % 4)
            for factor in [*logical_xs[has_x], *logical_zs[has_z]]:
                string = string.dot(factor)
            strings.append(string)
        return SparsePauliOp(PauliList(strings), terms.coeffs)

    def _encoder_source(self) -> Source:
        """Return what an encoder can be built from: the isometry, and the Clifford circuit."""
        return CliffordSource(self._block, self._make_circuit)

    def _own_score_method(self, channel: Channel) -> ScoreMethod | None:
        """Return a way to compute the fidelity by adding up the chances of Pauli errors.

        `Code` compares its estimated time with that of the general methods. The result is None if
        the noise is not made of Pauli errors, or if those have too many different syndromes to sum.
        """
        layers = channel.pauli_layers  # independent random choices of a Pauli error, or None
        return None if layers is None else pauli_method(self._frame, layers)

    def _logical_choi(self, channel: Channel) -> np.ndarray:
        """Return the logical channel Λ as the array C[k, k′, l, l′] = ⟨k′| Λ(|k⟩⟨l|) |l′⟩.

        Under Pauli noise, a wide code gets it from the chance of each logical Pauli error.
        """
        is_pauli_noise = channel.pauli_layers is not None
        if not is_pauli_noise or self._has_small_isometry:
            return super()._logical_choi(channel)

        def fidelity(noise: Channel) -> float:
            score = self._score(noise, undo=0)  # no logical rotation is undone
            return score.fidelity

        return pauli_logical_choi(self.logical_operators(), channel, fidelity)

    def _restriction(self, operator: Operand) -> Restriction:
        """Return the logical part of an operator, string by string if it is a Pauli sum.

        The result also has the residual, which is how far the operator is from being just that
        part.
        """
        if not isinstance(operator, SparsePauliOp) or self.logical_dim == 1:
            return super()._restriction(operator)
        return restrict_with_clifford(
            operator,
            encoder=self._make_circuit(),
            num_logical=self._frame.num_logical,
            num_gauge=self._frame.num_gauge,
        )

    def _fields(self) -> dict[str, Any]:
        """Return the entries of the saved file, which are the Clifford frame and the syndrome."""
        return {"kind": "pauli", **pauli_fields(self._frame, self._syndrome)}


@reader_of("pauli")
def _read_pauli_code(fields: Fields) -> PauliCode:
    """Return the Pauli code whose saved file has these entries."""
    frame, syndrome = read_pauli_fields(fields)
    return PauliCode(frame, syndrome)


def pauli_block(frame: PauliFrame, syndrome: int) -> Block:
    """Return the block in which the frame's check qubits hold `syndrome`."""
    make_code = partial(PauliCode, frame, syndrome)
    return Block._of_code(
        make_code, 2 ** len(frame.roles), 2**frame.num_gauge, 2**frame.num_logical
    )
