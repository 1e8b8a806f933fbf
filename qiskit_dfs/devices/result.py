"""What a search on a device reports."""

from dataclasses import dataclass

from qiskit import QuantumCircuit

from qiskit_dfs.codes.code import Code
from qiskit_dfs.utils.display import Summary


@dataclass(frozen=True)
class DeviceCodeResult(Summary):
    """The best way to store a qubit that `find_device_code` found.

    Attributes:
        code: The code, which carries its tuned encoder. If nothing `helps`, it is the bare qubit.
        qubits: The device's qubit for each of the code's. The first holds the unencoded state.
        fidelity: The entanglement fidelity of encoder, wait and decoder, over the runs kept.
        acceptance: The share of runs that are kept, which is 1 without post-selection.
        bare_fidelity: The fidelity of the best bare qubit, which discards nothing.
        bare_qubit: That qubit.
        helps: Whether the code beats it.

    Examples:
        A wait of one nanosecond costs less than any gate:

        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_dfs import find_device_code
        >>> found = find_device_code(GenericBackendV2(2, seed=0), 1e-9, seed=0)
        >>> found.helps, found.qubits == (found.bare_qubit,), found.acceptance
        (False, True, 1.0)
    """

    code: Code
    qubits: tuple[int, ...]
    fidelity: float
    acceptance: float
    bare_fidelity: float
    bare_qubit: int
    helps: bool

    @property
    def encoder(self) -> QuantumCircuit:
        """The tuned encoder, whose wire i is ``qubits[i]``. Its inverse is the decoder."""
        return self.code.encoder()

    def __str__(self) -> str:
        if not self.helps:
            return (
                f"Encoding gains nothing: no code that was found beats qubit {self.bare_qubit} "
                f"alone, whose fidelity is {self.bare_fidelity:.6f}."
            )
        gates = self.encoder.num_nonlocal_gates()
        return (
            f"A code on qubits {list(self.qubits)}, encoded with {gates} two-qubit gate(s)\n"
            f"  fidelity       {self.fidelity:.6f}\n"
            f"  acceptance     {self.acceptance:.6f}\n"
            f"  bare fidelity  {self.bare_fidelity:.6f} on qubit {self.bare_qubit}"
        )

    def __repr__(self) -> str:
        return (
            f"<DeviceCodeResult: fidelity {self.fidelity:.6f} at acceptance "
            f"{self.acceptance:.4f}, on qubits {list(self.qubits)}>"
        )
