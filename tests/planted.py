"""A sampler whose waits follow a planted master equation, built without the package's model."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import groupby

import numpy as np
import scipy.linalg
import scipy.sparse
from qiskit import QuantumCircuit
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Kraus, SparsePauliOp, SuperOp
from qiskit_aer import AerSimulator

from qiskit_dfs import Lindbladian

WAIT = 20e-6
READOUT = (0.01, 0.03)
_WIDEST_IN_AER = 4  # Aer takes a wait as a dense superoperator


@cache
def line(width):
    couplers = [[q, q + 1] for q in range(width - 1)]
    return GenericBackendV2(max(2, width), coupling_map=couplers or None, seed=0)


@dataclass(eq=False)
class Planted:
    """The noise of qubits 0, 1, … of a line. `jumps` and `drive` add noise of other kinds.

    `static` is the covariance of angular frequencies that are fixed in a shot, on up to 4 qubits.
    """

    rates: dict
    jumps: list = field(default_factory=list)
    drive: SparsePauliOp | None = None
    static: np.ndarray | None = None

    @classmethod
    def typical(cls, width, correlation, hertz=200.0, **others):
        """Phase flips of 2.4% to 3.5% in the wait, T1 of 2 to 4 ms, and detunings and ZZ."""
        rng = np.random.default_rng(width)
        sizes = np.sqrt(rng.uniform(2500, 3600, width))
        zz = np.diag(hertz * rng.uniform(0.5, 1, width - 1), 1)
        rates = {
            "decay": rng.uniform(250, 500, width),
            "detuning": hertz * rng.uniform(-1, 1, width),
            "zz": zz + zz.T,
            "dephasing": np.outer(sizes, sizes) * np.where(np.eye(width), 1, correlation),
            "readout": np.tile(READOUT, (width, 1)),
        }
        return cls(rates, **others)

    def __post_init__(self):
        self.width, self._chances, self._waits = len(self.rates["decay"]), {}, {}

    def on(self, letter, qubit):
        return SparsePauliOp.from_sparse_list([(letter, [qubit], 1)], self.width)

    @cached_property
    def equation(self):
        rates, on, every = self.rates, self.on, range(self.width)
        n = [(on("I", q) - on("Z", q)) / 2 for q in every]
        energy = sum(n[q] * rates["detuning"][q] for q in every)
        energy += sum(n[a].dot(n[b]) * (rates["zz"][a, b] / 2) for a in every for b in every)
        jumps = [(on("X", q) + 1j * on("Y", q)) * np.sqrt(rates["decay"][q] / 4) for q in every]
        root = np.linalg.cholesky(rates["dephasing"] / 2)
        jumps += [sum(on("Z", q) * column[q] for q in every) for column in root.T]
        energy = energy if self.drive is None else energy + self.drive
        return jumps + self.jumps, (2 * np.pi * energy).simplify()

    @cached_property
    def channel(self):
        return Lindbladian(*self.equation).channel(WAIT)

    @cached_property
    def _generator(self):
        """It acts on a density matrix whose columns are stacked."""
        jumps = [jump.to_matrix(sparse=True) for jump in self.equation[0]]
        drift = (
            -1j * self.equation[1].to_matrix(sparse=True) - sum(j.conj().T @ j for j in jumps) / 2
        )
        identity = scipy.sparse.identity(2**self.width)
        pairs = [(identity, drift), (drift, identity), *zip(jumps, jumps, strict=True)]
        return sum(scipy.sparse.kron(a.conj(), b, "csr") for a, b in pairs)

    def exact(self, seconds):
        matrix = scipy.linalg.expm(self._generator.toarray() * seconds)
        if self.static is not None:
            bits = np.arange(2**self.width)[:, None] >> np.arange(self.width) & 1
            turns = seconds * (bits[:, None] - bits).reshape(-1, self.width)
            matrix *= np.exp(-(turns @ self.static * turns).sum(axis=1) / 2)
        return SuperOp(matrix)

    def chances(self, circuit):
        """Return the chance of each outcome. A stage without gates is a wait.

        Gates are perfect, and act in the middle of their pulse, so a wait is one pulse longer.
        """
        steps = [
            (item.name, tuple(item.params), tuple(circuit.find_bit(q).index for q in item.qubits))
            for item in circuit.data
        ]
        if (key := tuple(steps)) not in self._chances:
            read = [qubits[0] for name, _, qubits in steps if name == "measure"]
            chances = self._final_state(circuit).probabilities(read).reshape((2,) * len(read))
            for axis, qubit in enumerate(reversed(read)):
                up, down = self.rates["readout"][qubit]
                misread = np.tensordot([[1 - up, down], [up, 1 - down]], chances, (1, axis))
                chances = np.moveaxis(misread, 0, axis)
            self._chances[key] = chances.ravel() / chances.sum()
        return self._chances[key]

    def _final_state(self, circuit):
        run, state = QuantumCircuit(self.width), DensityMatrix.from_int(0, (2,) * self.width)
        for _, stage in groupby(circuit.data, lambda item: item.name in ("barrier", "measure")):
            stage = [item for item in stage if item.name not in ("barrier", "measure")]
            gates = [item for item in stage if item.name != "delay"]
            for item in gates:
                run.append(item.operation, [circuit.find_bit(q).index for q in item.qubits])
            if gates or not stage:
                continue
            target = line(self.width).target
            pulse = max(target["sx"][(qubit,)].duration for qubit in range(self.width))
            seconds = stage[0].params[0] * target.dt + pulse
            if self.width <= _WIDEST_IN_AER:
                if seconds not in self._waits:
                    self._waits[seconds] = Kraus(self.exact(seconds)).to_instruction()
                run.append(self._waits[seconds], run.qubits)
            else:
                columns = state.evolve(run).data.ravel("F")
                columns = scipy.sparse.linalg.expm_multiply(self._generator * seconds, columns)
                state = DensityMatrix(columns.reshape(2**self.width, -1).T)
                run = QuantumCircuit(self.width)
        if self.width > _WIDEST_IN_AER:
            return state.evolve(run)
        run.save_density_matrix()
        return _AER.run(run, shots=1).result().data()["density_matrix"]


_AER = AerSimulator(method="density_matrix")


class PlantedSampler(BaseSamplerV2):
    """Records its `jobs`. It can return at most `most_shots`, or fail from job `fails_at` on.

    Its shots are sorted, like those of a service that keeps only counts.
    """

    def __init__(self, planted, seed=0, most_shots=np.inf, fails_at=np.inf):
        self.planted, self.rng, self.jobs = planted, np.random.default_rng(seed), []
        self.most_shots, self.fails_at = most_shots, fails_at

    def run(self, pubs, *, shots=None):
        self.jobs.append((pubs, shots))
        job = PrimitiveJob(self._sample, pubs, int(min(shots, self.most_shots)))
        job._submit()
        return job

    def _sample(self, circuits, shots):
        if len(self.jobs) > self.fails_at:
            raise RuntimeError("the fridge is warm")
        results = []
        for circuit in circuits:
            chances = self.planted.chances(circuit)
            outcomes = np.sort(self.rng.choice(len(chances), shots, p=chances))
            bits = (outcomes[:, None] >> np.arange(circuit.num_clbits) & 1).astype(bool)
            data = {circuit.cregs[0].name: BitArray.from_bool_array(bits, "little")}
            results.append(SamplerPubResult(DataBin(**data)))
        return PrimitiveResult(results)
