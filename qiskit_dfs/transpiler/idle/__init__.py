"""Storing idle qubits in a code, where that pays.

Start at `protect`, the pass, which hands a circuit to one of two planners. `after_scheduling` fits
the native encoders of `blocks` into the circuit's idle windows. `before_layout` wraps the circuit's
own delays, and has `forecast` try the result on the device.

Both judge a wait through `windows`. It draws on `reduced_states` for the state that the qubit
holds, `storage` for what the wait does to it, bare or encoded, and `device_errors` for the cost of
the gates. `overlapping_windows` corrects the gains of entangled qubits that wait at the same time.
"""
