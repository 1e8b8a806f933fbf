"""The decomposition site by site, for noise on many qubits whose algebra stays small.

Start with `engine`. It takes the matrix product operators of `operators`, sorts the qubits into
`sites` that are alike, and keeps each representation once in a `catalogue`. For inexact noise it
measures the whole `residual`. A code is the set of `paths` into one block, and `row` picks those
that a row of small isometries encodes.
"""
