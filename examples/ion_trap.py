"""Trapped ions in a noisy magnetic field, from the search to a measured gain over one echoed ion.

This has been tried in simulation only. The field is nearly the same at both ions, and changes too
quickly for an echo to undo it. The trap has its own gates, bounded angles and no unit of time.
"""

from itertools import permutations
from math import inf, pi

from qiskit.circuit import Delay, Measure, Parameter
from qiskit.circuit.library import RGate, RXXGate, RZGate
from qiskit.transpiler import InstructionProperties, QubitProperties, Target

from qiskit_dfs import DeviceSampler, correlated_noise, find_device_code

ions = [0, 1]
duration = 20e-3  # seconds

# Hyperfine qubits do not decay. T2 is what remains with the field left out.
trap = Target(num_qubits=2, qubit_properties=[QubitProperties(t1=inf, t2=10.0)] * 2)
theta = Parameter("theta")
phi = Parameter("phi")
for operation, seconds, error, bounds in [
    (RZGate(theta), 0, 0, None),
    (RGate(theta, phi), 10e-6, 1e-4, [(0, pi), (0, 2 * pi)]),
    (RXXGate(theta), 200e-6, 3e-3, [(0, pi / 2)]),
    (Measure(), 300e-6, 2e-3, None),
]:
    places = permutations(ions, operation.num_qubits)
    figures = dict.fromkeys(places, InstructionProperties(seconds, error))
    trap.add_instruction(operation, figures, angle_bounds=bounds)
trap.add_instruction(Delay(Parameter("t")))

field = correlated_noise(2, correlation=0.99, rate=5.0)  # per second
found = find_device_code(trap, duration, noise=field, qubits=ions, readout=True, seed=0)
print(found)
print("The round trip:", dict(found.round_trip.count_ops()))

# This stands in for the trap. On hardware, pass its provider's sampler.
sampler = DeviceSampler(trap, field, seed=0)
measured = found.run(sampler, shots=4000)
print(measured)
print(f"The measured error is {measured.gain:.1f} ± {measured.gain_error:.1f} times lower.")
