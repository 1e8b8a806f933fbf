"""Codes in Qiskit circuits and in the transpiler.

Start at `logical_circuits`, which turns a logical circuit or observable into a physical one.

- `physical_circuit` builds that circuit, instruction by instruction. `parallel_waits` finds how
  long a block of several logical qubits waits, and `leakage_checks` tests a block in mid-circuit.
- `logical_counts` turns the measured outcomes back into logical ones.
- `passes` holds the same encoding as a transpiler pass.
- `encoder_gates` holds the encoder and the decoder as gates, and `synthesis` their plugins.
- `idle` is the pass that stores the waiting qubits of an ordinary circuit in a code.
"""
