"""Storing idle qubits in a code, where that gains fidelity.

Start at `protect`, the pass, which hands a circuit to one of two planners. Both note their
choices for the `report`.

- `after_scheduling` fits encoders into the idle windows of a laid-out circuit. `native_blocks`
  finds the device's qubits that can form a code block, `window_plans` times an encoder and a
  decoder in one window, and `spare_bookings` shares the spare qubits among the plans.
  `start_times` reads and writes the times of Qiskit's own scheduling passes.
- `before_layout` chooses which of a circuit's own delays to encode. `delay_writer` writes the
  result, and `forecast` transpiles it on trial, to see whether it still gains on the device.

Both judge their waits through `windows`, first one by one, which gives the records in `gains`.

- `reduced_states` gives the state of the waiting qubit, from the simulation in `ideal_state`, which
  follows the branches that `feed_forward` can decide. `pulses` joins the waits of an echo into one.
- `storage` gives the channel of the wait, bare and encoded. It draws on `wait_evolution` for the
  noise, `phase_noise` for its fast and slow parts, and `channels` for arithmetic.
- `device_errors` fills in what the device does not report, and `crosstalk` bounds its ZZ.

The waits that gain are then judged together.

- In a small part of a circuit, `joint_choice` tries sets of waits in `joint_simulation`, whose
  density matrix is in `joint_state` and whose noise is in `joint_noise`.
- In a large one, `cautious_gains` keeps what is sure whatever phases cancel, and
  `overlapping_windows` corrects the gains of entangled qubits that wait at the same time.
"""
