import numpy as np
import pytest
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Kraus, random_quantum_channel

from qiskit_dfs.compat.aer_kraus import unchecked_kraus


def test_it_is_the_instruction_that_qiskit_makes():
    kraus = Kraus(random_quantum_channel(4, rank=2, seed=0))
    assert unchecked_kraus(np.array(kraus.data)) == kraus.to_instruction()


def test_qiskit_still_checks_the_channel():
    with pytest.raises(QiskitError, match="not CPTP"):
        Kraus([np.eye(2), np.eye(2)]).to_instruction()
