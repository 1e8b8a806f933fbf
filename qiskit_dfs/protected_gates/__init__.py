"""Logical gates as pulses that commute with the noise, so that the state stays protected.

Start at `gate`. `lowering` breaks a gate into small steps, which `compiler` merges and turns into
`pulses`, with the help of the `cartan` decomposition. Pauli codes go through `pauli_compiler`.

The compiler gets its pulses from `block_controls`, which reads the `block_noise`, solves for the
safe `interactions`, and makes a `control_system` of them for each block or pair of blocks. That
works in the few dimensions that `dimension_reduction` leaves: `lie_algebra` says which gates are
possible, `pulse_search` fits a sequence to one of them, and `entangler` finds a CZ between two
blocks.
"""
