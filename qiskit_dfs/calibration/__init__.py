"""The only reader of a backend or `Target`: what works on a device, how well and how fast.

- `snapshot` has `Calibration`, which answers every question about a device. Start there.
- `gates` finds out what each of a target's gates does, and which angles it takes.
- `zz` reads the static ZZ rates that a backend reports, and checks those that a user gives.
"""

from qiskit_dfs.calibration.gates import VIRTUAL, DeviceGate
from qiskit_dfs.calibration.snapshot import Calibration, Lifetimes, Qubits
from qiskit_dfs.calibration.zz import ZZRates

__all__ = ["VIRTUAL", "Calibration", "DeviceGate", "Lifetimes", "Qubits", "ZZRates"]
