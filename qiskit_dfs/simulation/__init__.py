"""Memory experiments in Aer: encode, apply noise, decode, and compare with unencoded qubits.

Start at `simulate`, which chooses between two experiments and returns a `result`.

- `exact` takes no shots. It evolves a state and its reference with `aer_evolution`. `by_factor`
  runs it on each independent part of a product code.
- `sampled` takes shots of the circuits that `survival` builds. `mps_routing` orders the qubits of a
  wide one for a matrix product state.

Both use `qudits` to embed larger sites in qubits, `noise_circuits` to turn channels and waits into
instructions, and `baseline` to choose the unencoded qubits. Gate errors come from a `device`'s
calibration, or from the noise model of a `user_simulator`.
"""
