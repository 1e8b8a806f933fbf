"""Codes in Qiskit circuits and in the transpiler.

Start at `logical`, which carries a logical circuit onto code blocks through `encoding`. That asks
`clock` how long a block waits, `counts` reads its outcomes, and `passes` makes a pass of it.
`gates` holds the encoder and decoder as gates, for which `synthesis` has the plugins. `idle` is the
pass that stores the waiting qubits of an ordinary circuit in a code. `protected` makes gates that
stay safe from the noise, `leakage` checks blocks in mid-circuit, and `block_codes` gives each block
its code.
"""
