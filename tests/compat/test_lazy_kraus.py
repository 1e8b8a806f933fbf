import pickle
from types import SimpleNamespace

import pytest
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Kraus, SuperOp, random_quantum_channel

from qiskit_dfs.compat import lazy_kraus as compat
from qiskit_dfs.compat.lazy_kraus import lazy_kraus, pending_source

REAL = Kraus(random_quantum_channel((2, 3), rank=2, seed=0))
SOURCE = SimpleNamespace(kraus=REAL.data)


def test_a_channel_stays_lazy_until_qiskit_uses_it():
    channel = lazy_kraus(SOURCE, (2, 3))
    assert (channel.dim, channel.num_qubits, channel.input_dims([1])) == ((6, 6), None, (3,))
    assert pending_source(channel) is SOURCE
    assert SuperOp(channel) == SuperOp(REAL)
    assert pending_source(channel) is None
    assert type(channel) is Kraus


def test_qiskit_does_not_know_a_subclass_of_another_name():
    class Renamed(Kraus):
        pass

    with pytest.raises(QiskitError, match="Renamed"):
        SuperOp(Renamed(REAL.data))


def test_a_changed_qiskit_gets_a_real_channel(monkeypatch):
    saved = pickle.dumps(lazy_kraus(SOURCE, (2, 3)))
    monkeypatch.setattr(compat, "_is_supported", compat._is_supported.__wrapped__)
    monkeypatch.setattr(Kraus, "_data", None, raising=False)  # state that __getattr__ never sees
    for channel in lazy_kraus(SOURCE, (2, 3)), pickle.loads(saved):
        assert type(channel) is Kraus
        assert channel == REAL
