"""From noise to its structure and its exact codes.

Start with `find_dfs`, which also has `decompose`. `engines` chooses how to answer: over GF(2) for
Pauli strings, qubit by qubit in `mps_engine`, or else in `matrix_engine`, after `early_refusal` and
`circuit_refusal`, with `circuit_balance`, have checked that its work will fit. `product_engine`
first splits off independent groups of qubits, and gives each to one of those. `result` lists the
codes, or says how near one is. `matrix_engine` hands the rotating codes of wide, diagonal noise to
`diagonal_rotations`.

`steady_states` keeps the sectors of one level too, and adds limits. `steady_codes` finds its codes.
"""
