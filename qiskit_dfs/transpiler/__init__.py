"""Codes in Qiskit circuits and in the transpiler.

Start at `logical_circuits`, which turns a logical circuit or observable into a physical one.

- `physical_circuit` builds that circuit, and decides how each instruction runs. It draws on:
    - `preparation`, which opens subcircuits and refuses what cannot be encoded;
    - `registers`, which carries over the classical bits and variables;
    - `code_blocks`, which writes the encoders, decoders and waits of each copy of a code;
    - `lifted_gates`, which turns a gate into one unitary on encoded blocks;
    - `parallel_waits`, which finds how long a block of several logical qubits waits;
    - `leakage_checks`, which measures whether a block has left its code space.
- `logical_counts` turns the measured outcomes back into logical ones.
- `logical_estimator` runs encoded circuits on a sampler, and gives logical expectation values.
- `passes` holds the same encoding as a transpiler pass.
- `encoder_gates` holds the encoder and the decoder as gates, and `synthesis` their plugins.
- `idle` is the pass that stores the waiting qubits of an ordinary circuit in a code.
"""
