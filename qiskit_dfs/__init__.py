"""Decoherence-free subspaces and subsystems for Qiskit."""
