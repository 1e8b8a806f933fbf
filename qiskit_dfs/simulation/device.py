"""A few qubits of a device, and circuits as they run there."""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.providers import BackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target, TranspilerError

from qiskit_dfs.calibration import VIRTUAL, Calibration
from qiskit_dfs.encoders.connectivity import graph_of, reachable
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters.dispatch import read_channel
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import KrausLayer, Layer, PauliLayer
from qiskit_dfs.noise.device import gate_noise, idle_noise
from qiskit_dfs.simulation.noise_circuits import noise_circuit
from qiskit_dfs.utils.arguments import qubit_indices, real_number


class DeviceQubits:
    """Connected qubits of a device. Wire i of a circuit is ``qubits[i]``.

    Attributes:
        calibration: That of the whole device.
        qubits: The device's numbers for the wires.
        couplings: The pairs of wires on which a two-qubit gate works, in its direction.
    """

    def __init__(
        self, device: BackendV2 | Target, qubits: Sequence[int] | None, width: int
    ) -> None:
        self.calibration = Calibration.of(device)
        chosen = range(width) if qubits is None else qubits
        self.qubits = qubit_indices(chosen, "qubits", self.calibration.num_qubits or None)
        if len(self.qubits) != width:
            raise DFSError(f"The code needs {width} qubits, but qubits names {len(self.qubits)}.")
        self._working = self.calibration.target_of(self.qubits)
        self.couplings = sorted(wires for wires in self._working.qargs or [] if len(wires) == 2)
        self._require_connected()
        self._errors: dict[tuple[str, tuple[int, ...]], np.ndarray] = {}

    def _require_connected(self) -> None:
        graph = graph_of(self.couplings, len(self.qubits))
        if cut_off := np.flatnonzero(~reachable(graph)).tolist():
            raise DFSError(
                f"Among the chosen qubits, {list(self.on_device(cut_off))} are not connected to "
                f"{self.qubits[0]}: a coupler is missing, or dead (its error is 1). Pass qubits "
                "that working couplers connect."
            )

    def on_device(self, wires: Sequence[int]) -> tuple[int, ...]:
        """Return the device's numbers for some wires."""
        return tuple(self.qubits[wire] for wire in wires)

    def native(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Translate a circuit that keeps to the couplings into the device's gates."""
        try:
            # Level 1 merges one-qubit gates; higher ones round two-qubit gates.
            return transpile(
                circuit,
                target=self._working,
                initial_layout=list(range(len(self.qubits))),
                routing_method="none",
                optimization_level=1,
                qubits_initially_zero=False,
                seed_transpiler=0,
            )
        except TranspilerError as error:
            raise DFSError(
                f"The gates that work on qubits {list(self.qubits)} cannot express the encoder. "
                "Choose other qubits; a gate whose error is 1 is dead."
            ) from error

    def noisy(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Return the `native` circuit, with each gate and its error as one Aer instruction."""
        native, layers = self.native(circuit), []
        for item in native.data:
            wires = tuple(native.find_bit(qubit).index for qubit in item.qubits)
            if (item.name, wires) not in self._errors:
                self._errors[item.name, wires] = self._gate_noise(item.name, wires)
            kraus = self._errors[item.name, wires] @ Operator(item.operation).data
            layers.append(KrausLayer(list(kraus), wires))
        return noise_circuit(Channel((2,) * len(self.qubits), [layers]))

    def _gate_noise(self, name: str, wires: tuple[int, ...]) -> np.ndarray:
        qubits = self.on_device(wires)
        if name not in VIRTUAL:
            self._warn_if_uncalibrated(name, qubits)
        return gate_noise(self.calibration, name, qubits)

    def relaxation(self, duration: float) -> Sequence[Sequence[Layer]]:
        """Return the errors of a wait of `duration` seconds."""
        if not real_number(duration, "duration"):
            return []
        return read_channel(idle_noise(self.calibration, self.qubits, duration)).errors

    def readout_flips(self) -> list[Layer]:
        """Return the bit flip on each wire that does to a measurement what its error does."""
        flips: list[Layer] = []
        for wire, qubit in enumerate(self.qubits):
            if not self.calibration.can_measure(qubit):
                raise DFSError(
                    f"Qubit {qubit} cannot be measured: its measurement is missing, or dead (its "
                    "error is 1). Choose other qubits."
                )
            self._warn_if_uncalibrated("measure", (qubit,))
            if chance := self.calibration.error("measure", (qubit,)):
                x, z = np.array([[[False, True]], [[False, False]]])
                flips.append(PauliLayer(x, z, np.array([1 - chance, chance]), (wire,)))
        return flips

    def _warn_if_uncalibrated(self, name: str, qubits: tuple[int, ...]) -> None:
        if self.calibration.error(name, qubits) is None:
            warn(
                f"The device reports no error for {name} on qubits {list(qubits)}, so its noise "
                "is understated."
            )
