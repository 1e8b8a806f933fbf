"""Encoder and decoder gates, whose synthesis is left to the transpiler."""

from qiskit import QuantumCircuit
from qiskit.circuit import Gate

from qiskit_dfs.codes.code import Code, width_of


class EncoderGate(Gate):
    """The encoder of a code as a gate named ``dfs_encoder``.

    The transpiler makes it compact, unless ``HLSConfig(dfs_encoder=["unitary"])`` says otherwise.
    It ends in a barrier, so that it is never cancelled against its decoder.

    Args:
        code: The code.
        label: The label to draw.

    Attributes:
        code: The code.
    """

    def __init__(self, code: Code, label: str | None = None) -> None:
        super().__init__("dfs_encoder", width_of(code), [], label=label)
        self.code = code

    def _define(self) -> None:
        self.definition = guarded(self.code.encoder(), decoding=False)

    def inverse(self, annotated: bool = False) -> "DecoderGate":
        """Return the decoder."""
        return DecoderGate(self.code)


class DecoderGate(Gate):
    """The inverse of an `EncoderGate`, named ``dfs_decoder``; it begins with a barrier.

    Args:
        code: The code.
        label: The label to draw.

    Attributes:
        code: The code.
    """

    def __init__(self, code: Code, label: str | None = None) -> None:
        super().__init__("dfs_decoder", width_of(code), [], label=label)
        self.code = code

    def _define(self) -> None:
        self.definition = guarded(self.code.encoder(), decoding=True)

    def inverse(self, annotated: bool = False) -> EncoderGate:
        """Return the encoder."""
        return EncoderGate(self.code)


def guarded(encoder: QuantumCircuit, *, decoding: bool) -> QuantumCircuit:
    """Return an encoder, or its inverse, with a barrier on the side where the state is encoded."""
    circuit = encoder.copy()
    circuit.barrier()
    return circuit.inverse() if decoding else circuit
