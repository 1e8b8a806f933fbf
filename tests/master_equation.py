"""An exact run of a timed circuit on a device, which uses nothing of the package.

Gate errors are Aer's. Between gates, SciPy integrates the master equation of the whole register.
"""

from functools import cache
from itertools import combinations, pairwise

import numpy as np
import scipy.sparse
from qiskit.quantum_info import DensityMatrix, Operator, SuperOp
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix
from qiskit_aer.noise.device import basic_device_gate_errors
from scipy.sparse.linalg import expm_multiply

NUMBER, LOWERING, FLIP = np.diag([0, 1]), np.array([[0, 1], [0, 0]]), np.array([[0, 1], [1, 0]])


def reported_zz(backend, factor=1.0):
    """The rates of an IBM snapshot, in hertz."""
    listed = {entry.name: entry.value for entry in backend.properties().general}
    pairs = {tuple(sorted(pair)) for pair in backend.coupling_map}
    return {(a, b): factor * 1e9 * listed[f"zz_{a}{b}"] for a, b in pairs}


class Register:
    """Qubits of a target, on the lowest wires of a state that may have one more as a reference."""

    def __init__(self, target, qubits, zz=None, detunings=None, reference=True):
        self.target, self.qubits, width = target, list(qubits), len(qubits)
        self.gate_errors = cache(self._gate_errors)
        num_wires = width + reference
        eye = scipy.sparse.identity(2**num_wires)

        def on(wire, matrix):
            return scipy.sparse.csr_array(
                np.kron(np.eye(2 ** (num_wires - 1 - wire)), np.kron(matrix, np.eye(2**wire)))
            )

        def turning(hertz, projector):
            left, right = scipy.sparse.kron(projector, eye), scipy.sparse.kron(eye, projector)
            return -2j * np.pi * hertz * (left - right)

        def dissipator(jump):
            drift = scipy.sparse.kron(jump.T @ jump, eye) + scipy.sparse.kron(eye, jump.T @ jump)
            return scipy.sparse.kron(jump, jump) - drift / 2

        self.relaxation, self.coupling = {}, {}
        for wire, qubit in enumerate(qubits):
            t1, t2 = target.qubit_properties[qubit].t1, target.qubit_properties[qubit].t2
            decay = 1 / t1 if t1 else 0
            self.relaxation[wire] = decay * dissipator(on(wire, LOWERING))
            self.relaxation[wire] += max(0, 2 / t2 - decay) * dissipator(on(wire, NUMBER))
        for (i, a), (j, b) in combinations(enumerate(qubits), 2):
            rate = (zz or {}).get((min(a, b), max(a, b)), 0)
            self.coupling[i, j] = turning(rate, on(i, NUMBER) @ on(j, NUMBER))
        shifts = enumerate(np.zeros(width) if detunings is None else detunings)
        self.detuning = sum(turning(hertz, on(wire, NUMBER)) for wire, hertz in shifts)

    def _gate_errors(self, name, qubits):
        """What `NoiseModel.from_backend` attaches to one gate."""
        target = self.target
        single = Target(num_qubits=target.num_qubits, qubit_properties=target.qubit_properties)
        single.add_instruction(target.operation_from_name(name), {qubits: target[name][qubits]})
        return [SuperOp(error) for _, _, error in basic_device_gate_errors(target=single)]

    def timed_gates(self, circuit):
        """The start, end, operation and qubits of each gate, and when the circuit ends."""
        clocks, gates = dict.fromkeys(self.qubits, 0.0), []
        for item in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            if item.name == "barrier" or not set(qubits) <= set(clocks):
                continue
            start, operation = max(clocks[qubit] for qubit in qubits), item.operation
            assert start - min(clocks[qubit] for qubit in qubits) < 1e-15, "a gap has no delay"
            if item.name != "delay":
                length = self.target[item.name][qubits].duration
                gates.append((start, start + length, operation, qubits))
            elif operation.unit == "dt":
                length = operation.duration * self.target.dt
            else:
                length = apply_prefix(operation.duration, operation.unit)
            clocks.update(dict.fromkeys(qubits, start + length))
        return gates, max(clocks.values())

    def run(self, state, circuit):
        """The state after a circuit on the device's qubits, which has a delay in every gap."""
        gates, total = self.timed_gates(circuit)
        gates = [
            (*np.round([start, (start + end) / 2, end], 15), operation, qubits)
            for start, end, operation, qubits in gates
        ]
        times = sorted({0.0, np.round(total, 15), *(time for gate in gates for time in gate[:3])})
        for now, later in pairwise([*times, times[-1]]):
            for _, middle, _, operation, qubits in gates:
                if middle == now:
                    for step in Operator(operation), *self.gate_errors(operation.name, qubits):
                        state = state.evolve(step, list(map(self.qubits.index, qubits)))
            running = [qubits for start, _, end, _, qubits in gates if start <= now < end]
            busy = {self.qubits.index(q): len(qubits) for qubits in running for q in qubits}
            terms = [term for wire, term in self.relaxation.items() if wire not in busy]
            terms += [term for pair, term in self.coupling.items() if 2 not in map(busy.get, pair)]
            flat = expm_multiply((later - now) * sum(terms, self.detuning), state.data.ravel())
            state = DensityMatrix(flat.reshape(state.data.shape))
        return state

    def misread(self, state):
        """The state after a bit flip on each qubit, with the chance of its readout error."""
        for wire, qubit in enumerate(self.qubits):
            chance = self.target["measure"][qubit,].error
            state = (1 - chance) * state + chance * state.evolve(Operator(FLIP), [wire])
        return state

    def stored(self, circuit, readout=False):
        """The entanglement fidelity of the first qubit over the runs kept, and their share."""
        width = len(self.qubits)
        bell = np.zeros(2 ** (width + 1))
        bell[[0, 1 + 2**width]] = np.sqrt(0.5)
        state = self.run(DensityMatrix(bell), circuit)
        state = self.misread(state) if readout else state
        kept = state.probabilities(range(width))[:2].sum()
        return (bell @ state.data @ bell).real / kept, kept
