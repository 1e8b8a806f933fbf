"""A snapshot of a device: what works on it, how well and how fast.

An instruction is *listed* on some qubits if the target has it there. It is *dead* if it is listed
with an error of 1. A coupler is a two-qubit gate on a given pair of qubits.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, permutations
from typing import Any, NamedTuple, TypeAlias

from qiskit.circuit import Gate
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_dfs.calibration.gates import VIRTUAL, DeviceGate, read_gate
from qiskit_dfs.calibration.zz import ZZRates, reported_zz, validated_zz
from qiskit_dfs.exceptions import DFSError

Qubits: TypeAlias = tuple[int, ...]

_PAULI_GATES = frozenset({"id", "x", "y", "z"})
_DEAD_ERROR = 1.0  # the error that a device reports for an instruction that does not work
_PICOSECOND = 1e-12


class Lifetimes(NamedTuple):
    """A qubit's T1 and T2 in seconds, as reported, each None if it is unknown."""

    t1: float | None = None
    t2: float | None = None

    @property
    def is_unphysical(self) -> bool:
        """Whether T2 exceeds 2·T1, so that at least one of the two was measured wrongly."""
        if self.t1 is None or self.t2 is None:
            return False
        return self.t2 > 2 * self.t1

    @property
    def rates(self) -> tuple[float, float]:
        """1/T1 and 1/T2. An unknown time adds no error, and T2 is capped at 2·T1."""
        decay = 1 / self.t1 if self.t1 else 0.0
        decoherence = 1 / self.t2 if self.t2 else 0.0
        return decay, max(decoherence, decay / 2)


class _Entry(NamedTuple):
    """The error and the seconds of one instruction on given qubits, each None if it is unknown."""

    error: float | None = None
    duration: float | None = None


@dataclass(frozen=True, repr=False)
class Calibration:
    """A snapshot of a device. The default is a device of which nothing is known.

    An unknown figure is None. A figure counts as unknown if it is missing, negative or NaN, and so
    do an infinite error or duration, and a lifetime of zero. Instructions go by the device's names
    for them. A reset whose error or duration is unknown gets that of a measurement and a flip.

    Attributes:
        num_qubits: The size of the device, if it has one.
        dt: Its unit of time, in seconds.
        pulse_alignment: The ticks of `dt` at whose multiples a gate may start.
        acquire_alignment: Likewise for a measurement.
        rep_delay: The seconds between two shots, unless a job asks for another delay.
        zz: The static ZZ rates that are known, with the lower qubit of each pair first.
    """

    num_qubits: int | None = None
    dt: float | None = None
    pulse_alignment: int = 1
    acquire_alignment: int = 1
    rep_delay: float | None = None
    zz: ZZRates = field(default_factory=dict)
    _gates: Mapping[str, DeviceGate] = field(default_factory=dict)
    # The instructions by name and then by qubits, where None stands for any qubits.
    _entries: Mapping[str, Mapping[Qubits | None, _Entry]] = field(default_factory=dict)
    _lifetimes: tuple[Lifetimes, ...] = ()

    @classmethod
    def of(
        cls, device: "BackendV2 | Target | Calibration", zz: ZZRates | None = None
    ) -> "Calibration":
        """Read a backend or its target. The rates in `zz` replace those of the same pairs."""
        calibration = device if isinstance(device, Calibration) else cls._read(device)
        if zz is None:
            return calibration
        given = validated_zz(zz, calibration.num_qubits or None)
        return replace(calibration, zz={**calibration.zz, **given})

    @classmethod
    def of_qubits(cls, target: Target, qubits: Collection[int]) -> "Calibration":
        """Read only the instructions on one or two of some qubits, which is quick on any device."""
        return cls._read(target, places=[*permutations(qubits, 1), *permutations(qubits, 2)])

    @classmethod
    def _read(
        cls, device: BackendV2 | Target, places: Sequence[Qubits] | None = None
    ) -> "Calibration":
        """Copy the figures out of a backend or a target, of all instructions or those on `places`.

        Only a backend has ZZ rates.
        """
        target = device.target if isinstance(device, BackendV2) else device
        if not isinstance(target, Target):
            raise DFSError(
                f"device must be a BackendV2 or a Target, not a {type(device).__name__}."
            )
        # A coupler with no working gate is missing from the target, but keeps its ZZ.
        configuration = _configuration(device)
        coupled_pairs = {tuple(pair) for pair in getattr(configuration, "coupling_map", None) or ()}

        gates = {}
        entries = {}
        for name in sorted(target):
            if isinstance(target.operation_from_name(name), Gate):
                gates[name] = read_gate(target, name)
            entries[name] = _read_entries(target, name, places)
            for qubits in entries[name]:
                if qubits is not None and len(qubits) == 2:
                    coupled_pairs.add(qubits)

        lifetimes = []
        for properties in target.qubit_properties or ():
            t1 = _positive_attribute(properties, "t1")
            t2 = _positive_attribute(properties, "t2")
            lifetimes.append(Lifetimes(t1, t2))

        return cls(
            num_qubits=target.num_qubits,
            dt=_finite_attribute(target, "dt") or None,
            pulse_alignment=target.pulse_alignment,
            acquire_alignment=target.acquire_alignment,
            rep_delay=_finite_attribute(configuration, "default_rep_delay"),
            zz=reported_zz(device, coupled_pairs),
            _gates=gates,
            _entries=entries,
            _lifetimes=tuple(lifetimes),
        )

    def restricted_to(self, qubits: Collection[int]) -> "Calibration":
        """Return the same device with the figures of only some qubits, which keep their numbers."""
        kept = set(qubits)
        entries = {}
        for name, by_qubits in self._entries.items():
            places = [place for place in by_qubits if place is None or kept.issuperset(place)]
            entries[name] = {place: by_qubits[place] for place in places}
        lifetimes = [
            self.lifetimes(qubit) if qubit in kept else Lifetimes() for qubit in self.qubits
        ]
        zz = {pair: rate for pair, rate in self.zz.items() if kept.issuperset(pair)}
        return replace(self, zz=zz, _entries=entries, _lifetimes=tuple(lifetimes))

    def with_figures(
        self, lifetimes: Mapping[int, Lifetimes], errors: Mapping[tuple[str, Qubits], float]
    ) -> "Calibration":
        """Return the same device with other lifetimes by qubit, and errors by name and qubits."""
        entries = {name: dict(by_qubits) for name, by_qubits in self._entries.items()}
        for (name, qubits), error in errors.items():
            entries[name][qubits] = _Entry(error, self.duration(name, qubits))
        all_lifetimes = [lifetimes.get(qubit, self.lifetimes(qubit)) for qubit in self.qubits]
        return replace(self, _entries=entries, _lifetimes=tuple(all_lifetimes))

    def to_data(self) -> dict[str, Any]:
        """Return the snapshot as values that JSON can hold."""
        return {
            "num_qubits": self.num_qubits,
            "dt": self.dt,
            "pulse_alignment": self.pulse_alignment,
            "acquire_alignment": self.acquire_alignment,
            "rep_delay": self.rep_delay,
            "zz": list(self.zz.items()),
            "gates": [gate.to_data() for gate in self._gates.values()],
            "instructions": {name: list(listed.items()) for name, listed in self._entries.items()},
            "lifetimes": list(self._lifetimes),
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Calibration":
        """Return the snapshot whose `to_data` this is.

        Raises:
            KeyError, TypeError or ValueError: If the data has another form.
        """
        entries: dict[str, dict[Qubits | None, _Entry]] = {}
        for name, listed in data["instructions"].items():
            entries[name] = {}
            for qubits, figures in listed:
                place = None if qubits is None else tuple(qubits)
                entries[name][place] = _Entry(*figures)
        return cls(
            num_qubits=data["num_qubits"],
            dt=data["dt"],
            pulse_alignment=data["pulse_alignment"],
            acquire_alignment=data["acquire_alignment"],
            rep_delay=data["rep_delay"],
            zz={(a, b): rate for (a, b), rate in data["zz"]},
            _gates={gate["name"]: DeviceGate.from_data(gate) for gate in data["gates"]},
            _entries=entries,
            _lifetimes=tuple(Lifetimes(t1, t2) for t1, t2 in data["lifetimes"]),
        )

    @property
    def qubits(self) -> range:
        """All of the device's qubits, whether they work or not."""
        return range(self.num_qubits or 0)

    @property
    def tick(self) -> float:
        """A schedule's unit of time, in seconds: `dt`, or a picosecond if that is unknown."""
        return self.dt or _PICOSECOND

    @property
    def alignment(self) -> int:
        """The ticks of `dt` at whose multiples any instruction may start."""
        return math.lcm(self.pulse_alignment, self.acquire_alignment)

    @property
    def is_all_to_all(self) -> bool:
        """Whether some two-qubit gate is available on every pair of qubits."""
        return any(None in self._entries[name] for name in self.gate_names(2))

    def lifetimes(self, qubit: int) -> Lifetimes:
        """Return a qubit's T1 and T2."""
        return self._lifetimes[qubit] if qubit < len(self._lifetimes) else Lifetimes()

    def zz_among(self, qubits: Sequence[int]) -> ZZRates:
        """Return the ZZ rates among some qubits that are not zero, by positions in `qubits`."""
        rates = {}
        for (i, a), (j, b) in combinations(enumerate(qubits), 2):
            rate = self.zz.get((min(a, b), max(a, b)))
            if rate:
                rates[i, j] = rate
        return rates

    def are_coupled(self, a: int, b: int) -> bool:
        """Return whether two qubits have a ZZ rate or a two-qubit gate, even a dead one."""
        if (a, b) in self.zz or (b, a) in self.zz:
            return True
        return any(
            self._is_listed(name, (a, b)) or self._is_listed(name, (b, a))
            for name in self.gate_names(2)
        )

    def error(self, name: str, qubits: Sequence[int]) -> float | None:
        """Return a gate's average infidelity, or the chance that a measurement is misread."""
        entry = self._entry(name, qubits)
        return None if entry is None else entry.error

    def duration(self, name: str, qubits: Sequence[int]) -> float | None:
        """Return the seconds that an instruction takes."""
        entry = self._entry(name, qubits)
        return None if entry is None else entry.duration

    def works(self, name: str, qubits: Sequence[int]) -> bool:
        """Return whether the device has an instruction on these qubits that is not dead.

        A device marks a dead instruction with an error of 1.
        """
        entry = self._entry(name, qubits)
        if entry is None:
            return False
        return entry.error is None or entry.error < _DEAD_ERROR

    def supports(self, gate: Gate, qubits: Sequence[int]) -> bool:
        """Return whether a gate of this name works on these qubits, and takes its angles."""
        if gate.name not in self._gates or not self.works(gate.name, qubits):
            return False
        all_bounds = self._gates[gate.name].bounds
        if len(all_bounds) != len(gate.params):
            return False
        return all(
            bounds.low <= angle <= bounds.high
            for bounds, angle in zip(all_bounds, gate.params, strict=True)
        )

    def can_measure(self, qubit: int) -> bool:
        """Return whether a qubit can be read. A device that lists no measurement reads all."""
        return "measure" not in self._entries or self.works("measure", (qubit,))

    def can_wait(self, qubit: int) -> bool:
        """Return whether a qubit takes a delay. On a device that lists none at all, each does."""
        return "delay" not in self._entries or self.works("delay", (qubit,))

    def qubit_works(self, qubit: int) -> bool:
        """Return whether a qubit has a working measurement, pulse gate and change of frame.

        T1 and T2 do not show that, since a backend drops the instructions of a qubit that is not
        operational, but keeps its times. A kind of gate that the device has on no qubit is not
        required.
        """
        if not self.can_measure(qubit):
            return False
        frame_changes = [name for name, gate in self._gates.items() if gate.kind in VIRTUAL]
        for names in (self.pulse_gates(qubit), frame_changes):
            if names and not any(self.works(name, (qubit,)) for name in names):
                return False
        return True

    def gate(self, name: str) -> DeviceGate:
        """Return what one of the device's gates does."""
        return self._gates[name]

    def gate_names(self, width: int) -> list[str]:
        """Return the gates that act on this many qubits, in alphabetical order."""
        return [name for name, gate in self._gates.items() if gate.num_qubits == width]

    def working_gates(self, qubits: Sequence[int]) -> list[DeviceGate]:
        """Return the gates of known matrix that work on exactly these qubits, in this order."""
        return [
            gate
            for gate in self._gates.values()
            if gate.is_understood
            and gate.num_qubits == len(qubits)
            and self.works(gate.name, qubits)
        ]

    def pulse_gates(self, qubit: int) -> list[str]:
        """Return the gates that could put a qubit into superposition; only "sx" if it has that."""
        if self._is_listed("sx", (qubit,)):
            return ["sx"]
        excluded = VIRTUAL | _PAULI_GATES
        return [name for name in self.gate_names(1) if self._gates[name].kind not in excluded]

    def working_places(self, name: str, among: Collection[int]) -> list[Qubits]:
        """Return the tuples of qubits from `among` on which a gate works, in its own direction."""
        listed = self._entries[name]
        if None in listed:  # the gate acts on any qubits
            places = list(permutations(among, self._gates[name].num_qubits))
        else:
            allowed = set(among)
            places = [place for place in listed if place and allowed.issuperset(place)]
        return [place for place in places if self.works(name, place)]

    def couplers(self, among: Collection[int]) -> list[tuple[str, Qubits]]:
        """Return the name and the qubits of each two-qubit gate that works among some qubits."""
        couplers = []
        for name in self.gate_names(2):
            for pair in self.working_places(name, among):
                couplers.append((name, pair))
        return couplers

    def coupler_errors(self, qubits: Sequence[int]) -> dict[tuple[int, int], float | None]:
        """Return the least known error of a working gate on each pair, by positions in `qubits`.

        A pair is in the gate's direction. Its error is None if none of its gates reports one.
        """
        known_errors: dict[tuple[int, int], list[float]] = {}
        for name, (a, b) in self.couplers(qubits):
            positions = (qubits.index(a), qubits.index(b))
            errors = known_errors.setdefault(positions, [])
            error = self.error(name, (a, b))
            if error is not None:
                errors.append(error)
        return {pair: min(known_errors[pair], default=None) for pair in sorted(known_errors)}

    def two_qubit_errors(self) -> list[float]:
        """Return the known errors of the two-qubit gates that work, or of all if none does."""
        known_errors = []
        for name in self.gate_names(2):
            for entry in self._entries[name].values():
                if entry.error is not None:
                    known_errors.append(entry.error)
        working_errors = [error for error in known_errors if error < _DEAD_ERROR]
        return working_errors or known_errors

    def _is_listed(self, name: str, qubits: Sequence[int]) -> bool:
        """Return whether the device has an instruction on these qubits, be it working or dead."""
        return self._entry(name, qubits) is not None

    def _entry(self, name: str, qubits: Sequence[int]) -> _Entry | None:
        """Return the figures of an instruction on these qubits, or None if the device lacks it."""
        by_qubits = self._entries.get(name, {})
        on_any_qubits = by_qubits.get(None)
        entry = by_qubits.get(tuple(qubits), on_any_qubits)
        if name == "reset" and entry is not None:
            return self._completed_reset(entry, qubits)
        return entry

    def _completed_reset(self, reset: _Entry, qubits: Sequence[int]) -> _Entry:
        """Return a reset's figures, with those of a measurement and a flip for unknown ones."""
        measurement = self._entry("measure", qubits) or _Entry()
        flip_gates = ["x", *self.pulse_gates(qubits[0])]
        flips = (self._entry(name, qubits) for name in flip_gates if self.works(name, qubits))
        flip = next(flips, None) or _Entry()

        error = reset.error
        if error is None and measurement.error is not None:
            error = measurement.error + (flip.error or 0.0)
        duration = reset.duration
        if duration is None and measurement.duration is not None:
            duration = measurement.duration + (flip.duration or 0.0)
        return _Entry(error, duration)


def _read_entries(
    target: Target, name: str, places: Sequence[Qubits] | None
) -> dict[Qubits | None, _Entry]:
    """Return the error and duration of one instruction, by the qubits on which it is listed.

    The key is None if the target allows the instruction on any qubits. If `places` are given, no
    other qubits are read.
    """
    listed = target[name]
    if places is not None:
        listed = {place: listed[place] for place in (None, *places) if place in listed}
    entries = {}
    for qubits, properties in listed.items():
        error = _finite_attribute(properties, "error")
        duration = _finite_attribute(properties, "duration")
        entries[qubits] = _Entry(error, duration)
    return entries


def _configuration(device: BackendV2 | Target) -> object:
    """Return an IBM backend's ``configuration()``, or None for any other device."""
    get_configuration = getattr(device, "configuration", None)
    return get_configuration() if callable(get_configuration) else None


def _finite_attribute(properties: object, name: str) -> float | None:
    """Return an attribute of `properties`, or None if it is missing, negative, infinite or NaN."""
    value = getattr(properties, name, None)
    if value is not None and 0 <= value < math.inf:
        return value
    return None


def _positive_attribute(properties: object, name: str) -> float | None:
    """Return an attribute of `properties`, or None if it is missing, zero, negative or NaN."""
    value = getattr(properties, name, None)
    if value is not None and value > 0:
        return value
    return None
