"""Qiskit objects to generator sets and channels, and standard models."""
