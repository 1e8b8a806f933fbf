"""Storing idle qubits in a code, where that pays."""
