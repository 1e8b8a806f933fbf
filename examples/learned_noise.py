"""From a backend to a learned noise, a code, and a job that measures its gain.

This has been tried in simulation only. The device is an IBM calibration snapshot, to which the
sampler adds a field that dephases two qubits alike. Calibration data would not show that field.
Writes learned_noise.png. Needs the extra ``examples``.
"""

from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import DeviceSampler, correlated_noise, find_device_code, learn_noise, plot_noise

backend = FakeManilaV2()
qubits = [0, 1]
duration = 5e-6  # seconds

# This stands in for hardware, where you would pass Runtime's SamplerV2(backend).
shared_field = correlated_noise(2, 1.0, rate=20e3)
sampler = DeviceSampler(backend, shared_field, seed=0, qubits=qubits)

noise = learn_noise(sampler, backend, qubits, duration, shots=100_000, seed=0)
noise.save("learned_noise.npz")
plot_noise(noise).savefig("learned_noise.png")
print(noise)

result = find_device_code(backend, duration, noise=noise, readout=True, seed=0)
print(result)

measured = result.run(sampler, shots=4000)
print(measured)
print(f"The measured error is {measured.gain:.1f} times lower.")
