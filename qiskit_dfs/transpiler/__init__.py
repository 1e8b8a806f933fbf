"""Codes in Qiskit circuits and in the transpiler."""
