"""Storing idle qubits in a code, where that pays.

Start at `protect`, the pass, which hands a circuit to one of two planners. `after_scheduling` fits
the native encoders of `blocks` into the windows that `schedule` finds. `before_layout` wraps the
circuit's own delays, and has `forecast` try the result on the device.

Both judge a wait in the same way. `stakes` says what the qubit has to lose, `storage` what the wait
does to it, bare or encoded, and `calibration` what the gates cost. `entangled` then drops the waits
whose gain vanishes when entangled qubits are judged together.
"""
