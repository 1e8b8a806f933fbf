"""The only reader of a backend or `Target`: what works on a device, how well and how fast."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, permutations
from typing import NamedTuple, TypeAlias

from qiskit.circuit import Gate
from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, Target
from qiskit.utils import apply_prefix

from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.utils.arguments import qubit_indices, real_number

Qubits: TypeAlias = tuple[int, ...]
ZZRates: TypeAlias = Mapping[tuple[int, int], float]
"""ζ in hertz for pairs of qubits, each of which turns under H = 2π ζ |11⟩⟨11|."""

VIRTUAL = frozenset({"rz", "p", "u1"})
"""Changes of frame, which need no calibration."""

_PAULI_GATES = frozenset({"id", "x", "y", "z"})
_DEAD = 1.0  # the error that a device reports for an instruction that does not work
_FINEST_TICK = 1e-12  # seconds


class Lifetimes(NamedTuple):
    """A qubit's T1 and T2 in seconds, as reported, each None if it is unknown."""

    t1: float | None = None
    t2: float | None = None

    @property
    def is_unphysical(self) -> bool:
        """Whether T2 exceeds 2·T1, so that at least one of the two was measured wrongly."""
        return self.t1 is not None and self.t2 is not None and self.t2 > 2 * self.t1

    @property
    def rates(self) -> tuple[float, float]:
        """1/T1 and 1/T2. An unknown time adds no error, and T2 is lowered to 2·T1."""
        decay, decoherence = (1 / (time or math.inf) for time in self)
        return decay, max(decoherence, decay / 2)


class _Entry(NamedTuple):
    error: float | None = None
    duration: float | None = None


@dataclass(frozen=True, repr=False)
class Calibration:
    """A snapshot of a device. A figure that is missing, negative or NaN is unknown, and None.

    So is an infinite error or duration, and a lifetime of zero. Instructions go by the device's
    names for them. The default is a device of which nothing is known.

    Attributes:
        num_qubits: The size of the device, if it has one.
        dt: Its unit of time, in seconds.
        pulse_alignment: The ticks of `dt` at whose multiples a gate may start.
        acquire_alignment: Likewise for a measurement.
        angle_bounded: The gates that take only some angles.
        zz: The static ZZ rates that are known, with the lower qubit of each pair first.
    """

    num_qubits: int | None = None
    dt: float | None = None
    pulse_alignment: int = 1
    acquire_alignment: int = 1
    angle_bounded: frozenset[str] = frozenset()
    zz: ZZRates = field(default_factory=dict)
    _gates: Mapping[str, Gate] = field(default_factory=dict)
    # By name and then by qubits, where None stands for any qubits.
    _entries: Mapping[str, Mapping[Qubits | None, _Entry]] = field(default_factory=dict)
    _lifetimes: tuple[Lifetimes, ...] = ()

    @classmethod
    def of(
        cls, device: "BackendV2 | Target | Calibration", zz: ZZRates | None = None
    ) -> "Calibration":
        """Read a backend or its target. The rates in `zz` replace those of the same pairs."""
        known = device if isinstance(device, Calibration) else cls._read(device)
        return known if zz is None else replace(known, zz={**known.zz, **_given_zz(zz, known)})

    @classmethod
    def _read(cls, device: BackendV2 | Target) -> "Calibration":
        target = device.target if isinstance(device, BackendV2) else device
        if not isinstance(target, Target):
            raise DFSError(
                f"device must be a BackendV2 or a Target, not a {type(device).__name__}."
            )
        operations = {name: target.operation_from_name(name) for name in sorted(target)}
        gates = {name: gate for name, gate in operations.items() if isinstance(gate, Gate)}
        entries = {
            name: {
                qubits: _Entry(_finite(each, "error"), _finite(each, "duration"))
                for qubits, each in target[name].items()
            }
            for name in operations
        }
        lifetimes = tuple(
            Lifetimes(_positive(each, "t1"), _positive(each, "t2"))
            for each in target.qubit_properties or ()
        )
        pairs = {each for listed in entries.values() for each in listed if len(each or ()) == 2}
        return cls(
            target.num_qubits,
            _finite(target, "dt") or None,
            target.pulse_alignment,
            target.acquire_alignment,
            frozenset(filter(target.gate_has_angle_bounds, gates)),
            _reported_zz(device, pairs),
            gates,
            entries,
            lifetimes,
        )

    @property
    def qubits(self) -> range:
        """All of the device's qubits, whether they work or not."""
        return range(self.num_qubits or 0)

    @property
    def tick(self) -> float:
        """The seconds in which a schedule counts: `dt`, or a picosecond if that is unknown."""
        return self.dt or _FINEST_TICK

    @property
    def alignment(self) -> int:
        """The ticks of `dt` at whose multiples any instruction may start."""
        return math.lcm(self.pulse_alignment, self.acquire_alignment)

    @property
    def is_all_to_all(self) -> bool:
        """Whether some two-qubit gate acts on any pair of qubits."""
        return any(None in self._entries[name] for name in self.gate_names(2))

    def lifetimes(self, qubit: int) -> Lifetimes:
        """Return a qubit's T1 and T2."""
        return self._lifetimes[qubit] if qubit < len(self._lifetimes) else Lifetimes()

    def zz_among(self, qubits: Sequence[int]) -> ZZRates:
        """Return the ZZ rates among some qubits that are not zero, by positions in `qubits`."""
        return {
            (i, j): rate
            for (i, a), (j, b) in combinations(enumerate(qubits), 2)
            if (rate := self.zz.get((min(a, b), max(a, b))))
        }

    def are_coupled(self, a: int, b: int) -> bool:
        """Return whether two qubits have a ZZ rate or a two-qubit gate, even a dead one."""
        return any(
            pair in self.zz or any(self._entry(name, pair) for name in self.gate_names(2))
            for pair in [(a, b), (b, a)]
        )

    def error(self, name: str, qubits: Sequence[int]) -> float | None:
        """Return a gate's average infidelity, or the chance that a measurement is misread."""
        return (self._entry(name, qubits) or _Entry()).error

    def duration(self, name: str, qubits: Sequence[int]) -> float | None:
        """Return the seconds that an instruction takes."""
        return (self._entry(name, qubits) or _Entry()).duration

    def works(self, name: str, qubits: Sequence[int]) -> bool:
        """Return whether the device has an instruction on these qubits, with no error of 1."""
        entry = self._entry(name, qubits)
        return entry is not None and (entry.error or 0.0) < _DEAD

    def can_measure(self, qubit: int) -> bool:
        """Return whether a qubit can be read. A device that lists no measurement reads all."""
        return "measure" not in self._entries or self.works("measure", (qubit,))

    def qubit_works(self, qubit: int) -> bool:
        """Return whether a qubit can be rotated and measured.

        A backend drops the instructions of a qubit that is not operational, and keeps its T1 and
        T2. A kind of gate that the device lists for no qubit at all is not asked for.
        """
        kinds = self.pulse_gates(qubit), VIRTUAL.intersection(self._gates)
        return self.can_measure(qubit) and all(
            any(self.works(name, (qubit,)) for name in names) for names in kinds if names
        )

    def gate_names(self, width: int) -> list[str]:
        """Return the gates that act on this many qubits, in alphabetical order."""
        return [name for name, gate in self._gates.items() if gate.num_qubits == width]

    def pulse_gates(self, qubit: int) -> list[str]:
        """Return the gates that could put a qubit into superposition; only "sx" if it has that."""
        if self._entry("sx", (qubit,)):
            return ["sx"]
        return [name for name in self.gate_names(1) if name not in VIRTUAL | _PAULI_GATES]

    def working_places(self, name: str, among: Collection[int]) -> list[Qubits]:
        """Return where a gate works among some qubits, each place in the gate's own direction."""
        listed, allowed = self._entries[name], set(among)
        places = permutations(among, self._gates[name].num_qubits) if None in listed else listed
        return [p for p in places if p and allowed.issuperset(p) and self.works(name, p)]

    def couplers(self, among: Collection[int]) -> list[tuple[str, Qubits]]:
        """Return the name and the qubits of each two-qubit gate that works among some qubits."""
        names = self.gate_names(2)
        return [(name, pair) for name in names for pair in self.working_places(name, among)]

    def coupler_errors(self, qubits: Sequence[int]) -> dict[tuple[int, int], float | None]:
        """Return the least error of a working gate on each pair, by positions in `qubits`."""
        listed = defaultdict(list)
        for name, (a, b) in self.couplers(qubits):
            listed[qubits.index(a), qubits.index(b)].append(self.error(name, (a, b)))
        known = {pair: [e for e in errors if e is not None] for pair, errors in listed.items()}
        return {pair: min(known[pair], default=None) for pair in sorted(known)}

    def two_qubit_errors(self) -> list[float]:
        """Return the known errors of the two-qubit gates that work, or of all if none does."""
        entries = [entry for name in self.gate_names(2) for entry in self._entries[name].values()]
        known = [entry.error for entry in entries if entry.error is not None]
        return [error for error in known if error < _DEAD] or known

    def target_of(self, qubits: Sequence[int], without: Collection[str] = ()) -> Target:
        """Return a target with the gates that work on some qubits, whose wire i is ``qubits[i]``.

        It has the gates of one and two qubits, except those named in `without`.
        """
        target = Target(num_qubits=len(qubits))
        for name, gate in self._gates.items():
            if gate.num_qubits in (1, 2) and name not in without:
                places = {
                    tuple(map(qubits.index, place)): InstructionProperties(
                        self.duration(name, place), self.error(name, place)
                    )
                    for place in self.working_places(name, qubits)
                }
                if places:
                    target.add_instruction(gate, dict(sorted(places.items())), name=name)
        return target

    def _entry(self, name: str, qubits: Sequence[int]) -> _Entry | None:
        listed = self._entries.get(name, {})
        return listed.get(tuple(qubits), listed.get(None))


def _reported_zz(device: BackendV2 | Target, couplers: Collection[Qubits]) -> ZZRates:
    """Return the rates that an IBM backend lists as ``zz_<a><b>``, where 0 means not measured.

    The two numbers have no separator, so the couplers decide how a name splits. IBM writes the
    lower qubit first, which settles a name that fits two couplers.
    """
    properties = getattr(device, "properties", None)
    listed = getattr(properties() if callable(properties) else None, "general", None) or []
    named = defaultdict(set)
    for pair in couplers:
        for a, b in permutations(pair):
            named[f"zz_{a}{b}"].add((a, b))
    rates = {}
    for entry in listed:
        if entry.name in named and entry.value and math.isfinite(entry.value):
            pairs = [(a, b) for a, b in named[entry.name] if a < b] or list(named[entry.name])
            if len(pairs) == 1:
                rates[min(pairs[0]), max(pairs[0])] = apply_prefix(entry.value, entry.unit or "GHz")
            else:
                warn(
                    f"The backend's {entry.name} fits each of the couplers {sorted(pairs)}, so it "
                    "is not counted. Give their rates as zz={(a, b): hertz}."
                )
    return rates


def _given_zz(zz: ZZRates, calibration: Calibration) -> ZZRates:
    if not isinstance(zz, Mapping) or any(not isinstance(p, tuple) or len(p) != 2 for p in zz):
        raise DFSError("zz must map pairs of qubits to rates in hertz, such as {(0, 1): 60e3}.")
    rates: dict[tuple[int, int], float] = {}
    for pair, given in zz.items():
        a, b = sorted(qubit_indices(pair, "zz", calibration.num_qubits or None))
        rate = real_number(given, "Each rate in zz", -math.inf)
        if rates.setdefault((a, b), rate) != rate:
            raise DFSError(f"zz gives two rates for qubits {a} and {b}. Give each pair once.")
    return rates


def _finite(properties: object, name: str) -> float | None:
    value = getattr(properties, name, None)
    return value if value is not None and 0 <= value < math.inf else None


def _positive(properties: object, name: str) -> float | None:
    value = getattr(properties, name, None)
    return value if value is not None and value > 0 else None
