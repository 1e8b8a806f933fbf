"""The only clock for a circuit on a device: when its instructions run, and when qubits are idle.

- `timeline` has `TimedInstruction`, a list of which is a schedule, and finds its idle windows.
- `clock` makes a schedule from a circuit, and has the rules for control flow.
- `padding` turns a schedule back into a circuit, with a delay in every gap.
"""

from qiskit_dfs.scheduling.clock import (
    device_schedule,
    has_known_length,
    schedule,
    seconds,
    wires_of,
)
from qiskit_dfs.scheduling.padding import (
    circuit_of_stages,
    is_padded,
    padded_circuit,
    padded_schedule,
    qubits_with_delay,
)
from qiskit_dfs.scheduling.timeline import (
    TimedInstruction,
    Window,
    busy_qubits,
    duration,
    idle_windows,
    round_up,
    unboxed,
)

__all__ = [
    "TimedInstruction",
    "Window",
    "busy_qubits",
    "circuit_of_stages",
    "device_schedule",
    "duration",
    "has_known_length",
    "idle_windows",
    "is_padded",
    "padded_circuit",
    "padded_schedule",
    "qubits_with_delay",
    "round_up",
    "schedule",
    "seconds",
    "unboxed",
    "wires_of",
]
