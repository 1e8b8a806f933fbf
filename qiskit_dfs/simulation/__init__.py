"""Memory experiments in Aer: encode, apply noise, decode, and compare with unencoded qubits.

Start at `simulate`. It checks its arguments and makes a `plan` of them. `runners` chooses one of
three ways to carry that out, each of which gives a `result`:

- `exact` takes no shots. Its table of methods runs each `trial` in the quickest way, by the
  estimates of `costs` and `dense_costs`:

  - `exact_dense` evolves a density matrix or a state vector with `aer_evolution`.
  - `exact_mps` evolves matrix product states with `aer_mps`, on qubits that `mps_sweep` orders.

- `by_factor` runs `exact` on each independent part of a product code.
- `sampled` takes shots of the circuits that `survival` builds. `mps_routing` orders the qubits of a
  wide one for a matrix product state.

`qudits` embeds larger sites in qubits, `noise_circuits` turns channels and waits into instructions,
and `baseline` chooses the unencoded qubits, with `rotating_baseline` if the code rotates. Gate
errors come from a `device`'s calibration, or from the noise model of a `user_simulator`.

`sampler/` runs any circuit on the model of a device, with measurements and control flow.
"""
