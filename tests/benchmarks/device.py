"""Codes for IBM's snapshots against an independent exact run, and the cost of `simulate`."""

import time
from functools import partial
from itertools import product

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import DensityMatrix
from qiskit_ibm_runtime import SamplerV2, fake_provider
from qiskit_ibm_runtime.fake_provider import FakeTorino
from scipy.special import factorial

from qiskit_dfs import Code, Lindbladian, find_device_code, simulate
from tests.benchmarks.measure import measure
from tests.benchmarks.speed import report
from tests.master_equation import Register, reported_zz

SNAPSHOTS = ("Brisbane", "Sherbrooke", "Torino", "Boston")
SEARCH = {"duration": 20e-6, "readout": True, "min_acceptance": 0.6, "seed": 0}
LEAST_GAINS = {"Torino": 2.5, "Sherbrooke": 2.0}


def miscalibrated(backend, found, detuning):
    """The worst error and acceptance with ZZ a fifth higher, over the signs of the detunings."""
    zz, circuit = reported_zz(backend, 1.2), found.round_trip
    runs = [
        Register(backend.target, found.qubits, zz, shifts).stored(circuit, readout=True)
        for shifts in set(product([-detuning, detuning], repeat=len(found.qubits)))
    ]
    fidelity, acceptance = np.min(runs, axis=0)
    return 1 - fidelity, acceptance


def least_bare_error(target):
    """That of the chip's best qubit with readout, in closed form, if its echo were perfect."""
    fidelities = []
    for (qubit,), measure_properties in target["measure"].items():
        lifetimes = target.qubit_properties[qubit]
        if lifetimes.t1 and lifetimes.t2:
            times = np.array([lifetimes.t1, min(lifetimes.t2, 2 * lifetimes.t1)])
            z, xy = np.exp(-SEARCH["duration"] / times)
            fidelities.append((1 + xy + (1 - 2 * measure_properties.error) * (xy + z)) / 4)
    return 1 - max(fidelities)


def job_error(backend, experiment, copy_answer):
    """What `run` would measure with endless shots: the error, and the acceptance."""
    right = wrong = 0
    for index, state in enumerate(["+Z", "-Z", "+X", "-X", "+Y", "-Y"]):
        circuit = experiment.with_copy(copy_answer).circuit(state)
        measured = [item for item in circuit.data if item.name == "measure"]
        qubits = [circuit.find_bit(item.qubits[0]).index for item in measured]
        register = Register(backend.target, qubits, reported_zz(backend))
        gates = circuit.remove_final_measurements(inplace=False)
        zeros = DensityMatrix.from_int(0, 2 ** (len(qubits) + 1))
        chances = register.misread(register.run(zeros, gates)).probabilities()
        pairs = [pair for *_, pair in register.timed_gates(gates)[0] if len(pair) == 2]
        holders = pairs[-1] if copy_answer else qubits[:1]
        answers = chances[[0, sum(1 << qubits.index(qubit) for qubit in holders)]]
        right, wrong = right + answers[index % 2], wrong + answers[1 - index % 2]
    return 1.5 * wrong / (right + wrong), (right + wrong) / 6


def device_code(name, decoupling, eigh):
    backend = getattr(fake_provider, f"Fake{name}")()
    transpile(QuantumCircuit(1), backend)  # loads the snapshot, and all of Qiskit's plugins
    start = time.perf_counter()
    found = find_device_code(backend, decoupling=decoupling, **SEARCH)
    seconds = time.perf_counter() - start
    register = Register(backend.target, found.qubits, reported_zz(backend))
    claimed, exact = 1 - found.fidelity, 1 - register.stored(found.round_trip, readout=True)[0]
    assert abs(claimed - exact) <= 0.1 * exact
    bare = find_device_code(backend, num_qubits=1, decoupling=decoupling, **SEARCH)
    (error, kept), (bare_error, _) = (
        miscalibrated(backend, each, 5e3 * decoupling) for each in (found, bare)
    )
    assert kept >= 0.55
    assert 1 - 1e-3 < bare_error / least_bare_error(backend.target) < 1.02
    assert not decoupling or bare_error / error >= LEAST_GAINS.get(name, 1)
    text = (
        f"{found.qubits}, {found.num_pulses} pulses, {seconds / eigh[2048]:.1f} E(2048); error "
        f"{claimed:.4f}, off the exact run by {abs(claimed / exact - 1):.0e}; miscalibrated "
        f"{error:.4f}, bare {bare_error:.4f}, gain {bare_error / error:.2f}, kept {kept:.0%}"
    )
    for copy_answer in [False, True] * decoupling:
        (error, kept), (bare_error, _) = (
            job_error(backend, each, copy_answer) for each in (found._encoded, found._echo)
        )
        forecast = found.forecast(copy_answer=copy_answer)
        assert np.allclose([forecast.fidelity, forecast.echo_fidelity], [1 - error, 1 - bare_error])
        text += f"; job{' with copy' * copy_answer} {error:.4f}, bare {bare_error:.4f}"
        text += f", gain {bare_error / error:.2f}, kept {kept:.0%}"
    return text


def sampler_on_torino(eigh):
    backend = FakeTorino()
    found = find_device_code(backend, decoupling=True, **SEARCH)
    sampler = SamplerV2(backend, options={"simulator": {"seed_simulator": 1}})
    run = found.run(sampler, shots=10_000)
    forecast = found.forecast()  # this snapshot has no ZZ, which its sampler would leave out
    assert abs(run.fidelity - forecast.fidelity) < 4 * run.fidelity_error
    assert abs(run.bare_fidelity - forecast.bare_fidelity) < 4 * run.bare_fidelity_error
    return str(run)


def simulate_on_torino(eigh):
    backend = FakeTorino()
    transpile(QuantumCircuit(1), backend)  # loads the snapshot, and all of Qiskit's plugins

    def work():
        dual_rail = Code(np.eye(4)[:, [1, 2]])  # a new code has no encoder cached
        result = simulate(dual_rail, device=backend, qubits=[87, 88], duration=20e-6)
        assert result.fidelity < result.unencoded_fidelity < result.postselected_fidelity

    return report(measure(work, 3), eigh, 1024)


def simulate_cat_40(eigh):
    photons = np.arange(40)
    lowering = np.diag(np.sqrt(photons[1:]), 1)
    channel = Lindbladian([lowering @ lowering - 4 * np.eye(40)]).channel(1.0)
    coherent = 2.0**photons / np.sqrt(factorial(photons))
    cats = np.transpose([coherent * (photons % 2 == parity) for parity in (0, 1)])

    def work():
        assert simulate(Code(cats / np.linalg.norm(cats, axis=0)), channel).survived

    return report(measure(work), eigh, 1024)


CASES = {case.__name__: case for case in (simulate_on_torino, simulate_cat_40, sampler_on_torino)}
CASES |= {
    f"device_code_{name.lower()}{'_pulses' * decoupling}": partial(device_code, name, decoupling)
    for name in SNAPSHOTS
    for decoupling in (False, True)
}
