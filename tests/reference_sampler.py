"""The outcomes of a circuit on a device, by brute force and with nothing of the package.

Gate errors are Aer's. Between any two moments, SciPy integrates the master equation of all the
qubits at once. A measurement divides the density matrix by what it reads.
"""

from collections import defaultdict
from functools import cache
from itertools import pairwise

import numpy as np
import scipy.linalg
from qiskit.quantum_info import DensityMatrix, Operator, SuperOp
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix
from qiskit_aer.noise.device import basic_device_gate_errors

NUMBER = np.diag([0, 1])
LOWERING = np.array([[0, 1], [0, 0]])
FLIP = np.array([[0, 1], [1, 0]])


class ReferenceSampler:
    """The first `width` qubits of a target, with `jumps` and a `hamiltonian` on all of them.

    Each instruction starts when its qubits and clbits are free, and a branch holds one gate.
    """

    def __init__(self, target, width, zz=(), jumps=(), hamiltonian=None):
        self.target = target
        self.width = width
        self.jumps = list(jumps)
        self.hamiltonian = np.zeros((2**width, 2**width)) if hamiltonian is None else hamiltonian
        for (a, b), hertz in dict(zz).items():
            coupling = 2 * np.pi * hertz * self.on(a, NUMBER) @ self.on(b, NUMBER)
            self.hamiltonian = self.hamiltonian + coupling
        self.gate_errors = cache(self._gate_errors)

    def on(self, qubit, matrix):
        return np.kron(np.eye(2 ** (self.width - qubit - 1)), np.kron(matrix, np.eye(2**qubit)))

    def chances(self, circuit):
        """Return the chance of each value of the clbits."""
        steps = self._timed(circuit)
        times = sorted({0.0, *(step[name] for step in steps for name in ("start", "acts", "end"))})
        states = {0: DensityMatrix.from_int(0, 2**self.width)}
        for now, later in pairwise([*times, times[-1]]):
            for step in steps:
                if step["acts"] == now:
                    states = self._after(step, states)
            running = [step for step in steps if step["start"] <= now < step["end"]]
            for bits, state in states.items():
                gates = [step["qubits"] for step in running if self._is_gate(step, bits)]
                propagator = scipy.linalg.expm((later - now) * self._generator(gates))
                states[bits] = DensityMatrix(
                    (propagator @ state.data.ravel()).reshape(state.dim, -1)
                )
        return {bits: state.trace().real for bits, state in states.items()}

    def _timed(self, circuit):
        free = defaultdict(float)
        steps = []
        for item in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            operation = item.operation
            condition = None
            if item.name == "if_else":
                clbit, value = operation.condition
                condition = (circuit.find_bit(clbit).index, value)
                operation = operation.blocks[0].data[0].operation
            start = max(free[bit] for bit in item.qubits + item.clbits)
            end = start + self._seconds(operation, qubits)
            free.update(dict.fromkeys(item.qubits + item.clbits, end))
            if item.name in ("delay", "barrier"):
                continue
            acts = {"measure": start, "reset": end}.get(item.name, (start + end) / 2)
            clbits = [circuit.find_bit(clbit).index for clbit in item.clbits]
            start, acts, end = np.round([start, acts, end], 15)
            step = {"start": start, "acts": acts, "end": end, "operation": operation}
            steps.append(step | {"qubits": qubits, "clbits": clbits, "condition": condition})
        return steps

    def _seconds(self, operation, qubits):
        if operation.name == "barrier":
            return 0
        if operation.name != "delay":
            return self.target[operation.name][qubits].duration
        if operation.unit == "dt":
            return operation.duration * self.target.dt
        return apply_prefix(operation.duration, operation.unit)

    def _is_gate(self, step, bits):
        """Whether the step applies a gate in the runs that have read these bits."""
        if step["condition"] is not None:
            clbit, value = step["condition"]
            return (bits >> clbit) & 1 == value
        return step["operation"].name not in ("measure", "reset")

    def _after(self, step, states):
        name = step["operation"].name
        qubits = step["qubits"]
        results = defaultdict(lambda: DensityMatrix(np.zeros((2**self.width,) * 2)))
        for bits, state in states.items():
            if self._is_gate(step, bits):
                for channel in Operator(step["operation"]), *self.gate_errors(name, qubits):
                    state = state.evolve(channel, list(qubits))
            if name == "reset":
                error = self.target[name][qubits].error
                state = state.reset(list(qubits))
                state = (1 - error) * state + error * state.evolve(Operator(FLIP), list(qubits))
            if name != "measure":
                results[bits] += state
                continue
            error = self.target[name][qubits].error
            place = 1 << step["clbits"][0]
            for value, projector in enumerate([np.eye(2) - NUMBER, NUMBER]):
                projected = state.evolve(Operator(projector), list(qubits))
                results[bits & ~place | place * value] += (1 - error) * projected
                results[bits & ~place | place * (1 - value)] += error * projected
        return dict(results)

    def _gate_errors(self, name, qubits):
        target = self.target
        single = Target(num_qubits=target.num_qubits, qubit_properties=target.qubit_properties)
        single.add_instruction(target.operation_from_name(name), {qubits: target[name][qubits]})
        return [SuperOp(error) for _, _, error in basic_device_gate_errors(target=single)]

    def _generator(self, gates):
        """Return the Liouvillian while gates run on these tuples of qubits, for ρ row by row."""
        hamiltonian = self.hamiltonian
        jumps = self.jumps
        for qubit in (qubit for qubits in gates if len(qubits) == 2 for qubit in qubits):
            hamiltonian = self._as_if_zero(hamiltonian, qubit)
            jumps = [self._as_if_zero(jump, qubit) for jump in jumps]
        for qubit in set(range(self.width)).difference(*gates):
            properties = self.target.qubit_properties[qubit]
            decay = 1 / properties.t1 if properties.t1 else 0
            dephasing = max(0, 2 / properties.t2 - decay)
            own = [np.sqrt(decay) * LOWERING, np.sqrt(dephasing) * NUMBER]
            jumps = jumps + [self.on(qubit, jump) for jump in own]
        identity = np.eye(2**self.width)
        drift = -1j * hamiltonian - sum(jump.conj().T @ jump for jump in jumps) / 2
        pairs = [(drift, identity), (identity, drift), *zip(jumps, jumps, strict=True)]
        return sum(np.kron(left, right.conj()) for left, right in pairs)

    def _as_if_zero(self, matrix, qubit):
        """Return ⟨0|A|0⟩ on one qubit, times the identity there."""
        zero = self.on(qubit, np.eye(2) - NUMBER)
        flip = self.on(qubit, FLIP)
        return zero @ matrix @ zero + flip @ zero @ matrix @ zero @ flip
