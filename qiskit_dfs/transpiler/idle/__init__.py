"""Storing idle qubits in a code, where that gains fidelity.

Start at `protect`, the pass, which hands a circuit to one of two planners. Both note their
choices for the `report`.

- `after_scheduling` fits encoders into the idle windows of a laid-out circuit. `native_blocks`
  finds the device's qubits that can form a code block, `window_plans` times an encoder and a
  decoder in one window, and `spare_bookings` shares the spare qubits among the plans.
  `start_times` reads and writes the times of Qiskit's own scheduling passes.
- `before_layout` chooses which of a circuit's own delays to encode. `delay_writer` writes the
  result, and `forecast` transpiles it on trial, to see whether it still gains on the device.

Both judge a wait through `windows`, which draws on the rest.

- `reduced_states` gives the state of the waiting qubit, from the simulation in `ideal_state`.
- `storage` gives the channel of the wait, for a bare qubit and for an encoded one.
- `device_errors` gives the cost of the added gates.
- `overlapping_windows` corrects the gains of entangled qubits that wait at the same time.
"""
