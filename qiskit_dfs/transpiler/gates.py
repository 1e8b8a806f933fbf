"""Encoder and decoder gates, whose synthesis is left to the transpiler."""

from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, ControlledGate, Gate

from qiskit_dfs.codes.code import Code, width_of

ENCODED = "encoded"
"""The label of a barrier beside which the qubits hold an encoded state."""


class CodeGate(Gate):
    """A code's encoder or decoder."""

    decoding: bool

    def __init__(self, code: Code, label: str | None = None) -> None:
        name = "dfs_decoder" if self.decoding else "dfs_encoder"
        super().__init__(name, width_of(code), [], label=label)
        self.code = code

    def _define(self) -> None:
        self.definition = guarded(self.code.encoder(), decoding=self.decoding)

    def inverse(self, annotated: bool = False) -> "CodeGate":
        """Return the decoder of an encoder, and the encoder of a decoder."""
        return EncoderGate(self.code) if self.decoding else DecoderGate(self.code)

    def control(
        self,
        num_ctrl_qubits: int = 1,
        label: str | None = None,
        ctrl_state: int | str | None = None,
        annotated: bool | None = None,
    ) -> ControlledGate | AnnotatedOperation:
        """Return the controlled form of the code's default circuit, which has no barrier."""
        circuit = self.code.decoder() if self.decoding else self.code.encoder()
        return circuit.to_gate(label=self.label).control(
            num_ctrl_qubits, label, ctrl_state, annotated=bool(annotated)
        )


class EncoderGate(CodeGate):
    """The encoder of a code as a gate named ``dfs_encoder``.

    The transpiler makes it compact, unless ``HLSConfig(dfs_encoder=["unitary"])`` says otherwise.
    It ends in a barrier, so that it is never cancelled against its decoder.

    Args:
        code: The code, which the gate keeps as `code`.
        label: The label to draw.
    """

    decoding = False


class DecoderGate(CodeGate):
    """The inverse of an `EncoderGate`, with the same arguments, named ``dfs_decoder``."""

    decoding = True


def guarded(encoder: QuantumCircuit, *, decoding: bool) -> QuantumCircuit:
    """Return an encoder, or its inverse, with a barrier on the side where the state is encoded."""
    fence = QuantumCircuit(encoder.num_qubits)
    fence.barrier(label=ENCODED)
    return encoder.inverse().compose(fence, front=True) if decoding else encoder.compose(fence)
