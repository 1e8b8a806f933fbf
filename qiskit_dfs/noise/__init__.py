"""Noise, from the objects that users hold to what the engines need.

Start with `interface`, which the three kinds of noise share: `channel`, `master_equation` and
`error_set`. `adapters` reads outside objects into them, and `models` builds the standard ones.

- A channel is a sequence of layers, each on a few `subsystems`. `channel_layers` says what a layer
  can do, and has those of Kraus operators and of Pauli strings. `product_layer` has mixtures of
  one-qubit gates, and `time_evolution` has the channel of a master equation, which
  `split_evolution` takes group by group. `layer_tensors` makes a tensor network of the layers.
- `composition` finds generators of a sequence's algebra, from each layer's `pivots` or else by
  `sampled_kraus`. `superoperators` applies the sequence to density matrices, with `kraus_change`
  for each layer. `reduced_channels` traces qubits out of a channel, and `light_cone` only
  those that cannot affect the rest.
- `device` gives the layers of a scheduled circuit, with `free_evolution` between its gates.
  `origin` is the one place that asks whether noise was learned from a device, and `wait_noise` has
  the fast and the slow part of noise that acts during a wait. `added_noise` gives one form to
  that and to a channel after the wait, for a code and for a bare qubit.
- `device_model` adds detunings and shared noise to a device. `idle_rates` sorts their terms by
  kind, and `shared_evolution` applies them between gates.
- `operators` handles matrices and Pauli sums alike, and `mpo` hands them to the MPS engine.
  `pauli_expansion` turns sparse matrices into Pauli sums, and `pauli_sums` sorts those by qubit.
- `input_errors` tracks rounding and other inexactness, and `tomography` handles measured maps.
"""
