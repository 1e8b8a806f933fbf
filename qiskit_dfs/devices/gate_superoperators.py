"""A device's gates with their errors, as the search uses them.

In a superoperator each qubit has one index of size 4, twice its row in the density matrix plus its
column. The first qubit's index is the slowest. `ENTANGLERS` maps names to the two-qubit gates that
an encoder can be made of.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.quantum_info import Operator

from qiskit_dfs.calibration import Calibration, DeviceGate, Qubits
from qiskit_dfs.devices.gate_forms import GateForm, gate_forms
from qiskit_dfs.encoders.native import ENTANGLERS
from qiskit_dfs.noise.device import gate_noise
from qiskit_dfs.translation import translate
from qiskit_dfs.translation.one_qubit import GateSet
from qiskit_dfs.translation.two_qubit import recipes_for


class NoisyGate(NamedTuple):
    """The superoperator of a gate followed by its error, and the gate's duration."""

    superoperator: np.ndarray
    seconds: float


class QubitPulses(NamedTuple):
    """What one-qubit gates cost on some qubit.

    Attributes:
        error: The 4 × 4 superoperator of the error of one pulse.
        seconds: The duration of that pulse.
        forms: The form of any gate, and then the forms that take fewer pulses.
    """

    error: np.ndarray
    seconds: float
    forms: list[GateForm]


class Link(NamedTuple):
    """An entangler that two qubits can run. Links are ordered by their error.

    Attributes:
        error: The summed average infidelity of the device's two-qubit gates that make it.
        entangler: Its name among the `ENTANGLERS`.
        pair: The device's qubits, in the direction of the gate.
    """

    error: float
    entangler: str
    pair: Qubits


class GateSuperoperators:
    """The gates of a device, each of whose superoperators is built only once.

    Attributes:
        error: A cached `_build_error`.
        two_qubit_gate: A cached `_build_two_qubit_gate`.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self.error = cache(self._build_error)
        self.two_qubit_gate = cache(self._build_two_qubit_gate)

    def pulses(self, qubit: int) -> QubitPulses | None:
        """Return what a qubit's gates cost, or None if those of known error do not suffice."""
        # Every pulse is given the error of one calibrated gate, such as sx.
        for name in self._calibration.pulse_gates(qubit):
            infidelity = self._calibration.error(name, (qubit,))
            if infidelity is not None and self._calibration.works(name, (qubit,)):
                forms = gate_forms(GateSet.of(qubit, self._calibration), infidelity)
                error, seconds = self.error(name, (qubit,))
                return QubitPulses(error, seconds, forms) if forms else None
        return None

    def best_links(self, qubits: Collection[int]) -> Mapping[int, Mapping[int, Link]]:
        """Return the entangler of least known error between qubits a and b, as ``[a][b]``."""
        links: dict[int, dict[int, Link]] = defaultdict(dict)
        for name, pair in self._calibration.couplers(among=qubits):
            error = self._calibration.error(name, pair)
            entangler = _entangler_of(self._calibration.gate(name))
            if error is None or entangler is None:
                continue
            link = Link(entangler.num_uses * error, entangler.name, pair)
            a, b = pair
            if b not in links[a] or link < links[a][b]:
                links[a][b] = links[b][a] = link
        return dict(links)

    def _build_error(self, name: str, qubits: Qubits) -> NoisyGate:
        """Return the depolarizing and the relaxation that follow one of the device's gates."""
        kraus = gate_noise(self._calibration, name, qubits)
        return NoisyGate(superoperator_of(kraus), self._calibration.duration(name, qubits) or 0.0)

    def _build_two_qubit_gate(self, name: str, pair: Qubits, inverse: bool = False) -> NoisyGate:
        """Return one of the `ENTANGLERS`, or its inverse, with the errors of all that it takes."""
        circuit = QuantumCircuit(2)
        circuit.append(ENTANGLERS[name], [0, 1])
        native = translate(circuit.inverse() if inverse else circuit, pair, self._calibration)

        product = np.eye(16)
        free_at = np.zeros(2)  # for each wire, the seconds at which its last gate ends
        for item in native.data:
            wires = [native.find_bit(qubit).index for qubit in item.qubits]
            error, seconds = self.error(item.name, tuple(pair[wire] for wire in wires))
            noisy_gate = error @ _superoperator_of_gate(item.operation)
            product = _on_two_wires(noisy_gate, wires) @ product
            free_at[wires] = free_at[wires].max() + seconds
        return NoisyGate(product, float(free_at.max()))


class _Entangler(NamedTuple):
    """The name of one of the `ENTANGLERS`, and how many of some device's gate it takes."""

    name: str
    num_uses: int


@cache
def _entangler_of(gate: DeviceGate) -> _Entangler | None:
    """Return the entangler that a device's gate makes alone, or else a CZ, or None if it cannot.

    A gate that makes only the inverse of an entangler counts too, since a round trip has both.
    """
    if not gate.is_understood:
        return None
    for name, entangler in ENTANGLERS.items():
        matrix = entangler.to_matrix()
        for recipe in [*recipes_for(matrix, gate), *recipes_for(matrix.conj().T, gate)]:
            if not recipe.has_local_gates:
                return _Entangler(name, recipe.num_uses)
    cz_recipes = recipes_for(ENTANGLERS["cz"].to_matrix(), gate)
    return _Entangler("cz", cz_recipes[0].num_uses) if cz_recipes else None


def superoperator_of(kraus: np.ndarray) -> np.ndarray:
    """Return the 4 × 4 or 16 × 16 superoperator of a stack of Kraus operators on 1 or 2 qubits.

    It is Σ K ⊗ K*, reordered so that each qubit's row and column form one index of size 4. In the
    operators qubit 0 is the lowest bit, as in Qiskit, but in the result it has the slowest index.
    """
    operators = np.array(kraus, dtype=complex)
    # The input's row i and column j go to the output's row r and column c.
    is_on_one_qubit = operators.shape[-1] == 2
    if is_on_one_qubit:
        return np.einsum("kri,kcj->rcij", operators, operators.conj()).reshape(4, 4)
    # Capital letters belong to qubit 1, which is the higher bit in Qiskit's order.
    by_qubit = operators.reshape(-1, 2, 2, 2, 2)
    return np.einsum("kRrIi,kCcJj->rcRCijIJ", by_qubit, by_qubit.conj()).reshape(16, 16)


def _superoperator_of_gate(gate: Gate) -> np.ndarray:
    """Return the superoperator of a gate with no error."""
    return superoperator_of(Operator(gate).data[None])


def _on_two_wires(superoperator: np.ndarray, wires: list[int]) -> np.ndarray:
    """Return the 16 × 16 form of a superoperator on one of two wires, or on both in any order."""
    if wires == [0]:
        return np.kron(superoperator, np.eye(4))
    if wires == [1]:
        return np.kron(np.eye(4), superoperator)
    if wires == [1, 0]:
        return superoperator.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)
    return superoperator
