"""The mathematics, on NumPy and SciPy arrays alone.

Start with `wedderburn`, which is the paper's method, and then `dynamics`, which adds what decay and
rotation protect. `symplectic` does the same job for Pauli strings, exactly, and `chain` runs the
method qubit by qubit. The engines take `generators` and a `tolerance`, and return the blocks of
`result`.
"""
