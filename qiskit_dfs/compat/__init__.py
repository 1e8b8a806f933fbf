"""Each reliance on the insides or the quirks of Qiskit and Aer, one to a file.

A file gives its reason and the versions that need it. Its test in `tests/compat` fails once the
reason has gone.
"""
