"""Noise, from the objects that users hold to what the engines need.

Start with `interface`, which the three kinds of noise share: `channel`, `master_equation` and
`error_set`. `adapters` reads outside objects into them, and `models` and `device` build them.

- A channel is a sequence of `channel_layers`, each on a few `subsystems`. `composition` finds
  Kraus operators of the sequence, and `superoperators` applies it to density matrices.
- `time_evolution` splits the channel of a master equation into independent parts, and
  `reduced_channels` traces qubits out of a channel.
- `operators` handles matrices and Pauli sums alike, and `mpo` hands them to the MPS engine.
  `pauli_sums` sorts the latter by the qubits that they act on.
- `input_errors` tracks rounding and other inexactness, and `tomography` handles measured maps.
"""
