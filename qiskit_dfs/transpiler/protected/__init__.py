"""Logical gates and circuits that never leave the protection of their codes.

Start at `gate`. `lowering` breaks logical gates into small steps, and `compiler` merges those and
turns them into pulses, which it asks of `controls`. That reads the noise through `exposure`, and
leaves the search to `circuits/protected`. Pauli codes need no search, and go through `pauli`.
"""
