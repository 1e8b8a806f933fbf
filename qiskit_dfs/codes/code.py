"""A subspace or subsystem that holds quantum information.

A code's `_block` holds its dimensions, and builds its isometry on request. A block's `_identity` is
a token that only its copies share. The *rotation* of a code is the known unitary or Hamiltonian, if
any, by which the noise turns its logical state.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Choi, DensityMatrix, Operator, PauliList, SparsePauliOp, Statevector

from qiskit_dfs.algebra.linalg import dagger, unitary_evolution, unitary_power
from qiskit_dfs.algebra.mps.code_mps import CodeMps
from qiskit_dfs.algebra.mps.state_vectors import code_amplitudes, physical_vector
from qiskit_dfs.algebra.result import Block
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE
from qiskit_dfs.codes.equality import same_fields, same_isometry
from qiskit_dfs.codes.io.archive import (
    Fields,
    integer,
    load_code,
    reader_of,
    require_intact,
    with_dims_field,
    write_archive,
)
from qiskit_dfs.codes.isometry import (
    decoded_state,
    encoded_state,
    lifted_gate,
    lifted_observable,
    logical_state,
)
from qiskit_dfs.codes.kets import Kets, nonzero_terms
from qiskit_dfs.codes.lifted_paulis import is_worth_contracting, lifted_pauli_sum
from qiskit_dfs.codes.logical_channel import followed_by
from qiskit_dfs.codes.restriction import Restriction, eigenbasis, restrict_with_isometry
from qiskit_dfs.codes.score import Score, ScoreMethod
from qiskit_dfs.codes.score_choice import cheapest_logical_choi, cheapest_score
from qiskit_dfs.codes.validation import (
    GateLike,
    IsometryLike,
    ObservableLike,
    StateLike,
    read_block,
    read_dims,
    read_logical_operator,
    read_physical_operator,
    read_physical_state,
    read_state,
    warn_if_other_order,
)
from qiskit_dfs.compat.qudit_states import state_on
from qiskit_dfs.encoders.choice import CompactCache, can_use_encoder_of, choose_encoder
from qiskit_dfs.encoders.connectivity import Couplings
from qiskit_dfs.encoders.sources import Source
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.dispatch import NoiseLike, read_channel
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.operators import Operand, size_of
from qiskit_dfs.utils.arguments import real_number, whole_number
from qiskit_dfs.utils.dimensions import Sites, is_power_of_two, num_qubits_in
from qiskit_dfs.utils.display import Summary, format_count
from qiskit_dfs.utils.resources import COMPLEX_BYTES, fits_in_memory, require_memory

ROTATIONS = ("logical_unitary", "logical_hamiltonian")
"""The attributes that can hold a code's known rotation. At most one of them is set."""

# A code of up to this many levels encodes and decodes without its isometry, if building that takes
# over this many bytes. A smaller isometry is quicker on repeated use, and more levels make the
# matrix product state slow to build.
_FEW_LEVELS = 32
_LARGE_ISOMETRY_BYTES = 2**29


class Cluster(NamedTuple):
    """Some factors of a product code that the noise joins, with the noise on them.

    Attributes:
        members: The positions of the factors.
        qubits: Their qubits.
        bits: For each logical qubit of the cluster, its number in the whole code.
        code: The product of the factors, on their qubits alone.
        channel: The noise on those qubits.
    """

    members: list[int]
    qubits: list[int]
    bits: list[int]
    code: Code
    channel: Channel


class Code(Summary):
    """A logical system stored beside a gauge system, which the noise may scramble.

    With ``gauge_dim=1`` it is a subspace, and otherwise a subsystem. Codes do not change. Two are
    equal if they would save the same file, up to rounding, and they can be keys of a dictionary.

    Args:
        isometry: A d × (n·m) matrix with orthonormal columns. Column ``g*m + l`` is gauge state g,
            logical state l, in Qiskit's qubit order. A list of QuTiP's kets may stand in for it.
            So may a `Block` of `decompose`, which gives the same kind of code as `find_dfs` does.
        gauge_dim: The dimension n of the gauge. A `Block` brings its own.
        dims: The dimension of each physical subsystem, lowest first as in Qiskit. By default, those
            that the isometry carries; else qubits if d is a power of 2, and one qudit if not.
        logical_unitary: The known rotation of the logical state in each use of the channel.
        logical_hamiltonian: The known Hamiltonian of the logical state, instead.

    Attributes:
        logical_unitary: As given, or None.
        logical_hamiltonian: As given, or None.

    Examples:
        One excitation shared by two qubits is safe from collective dephasing:

        >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
        >>> dual_rail
        <Code on 2 qubits: gauge_dim 1, logical_dim 2>
    """

    logical_unitary: np.ndarray | None = None
    logical_hamiltonian: np.ndarray | None = None

    # Returns the matrix of `gauge_state`. Only `steady_states` sets it.
    _find_gauge_state: Callable[[], np.ndarray] | None = None

    # The rest of the package asks these, and never tests the class of a code.
    _is_stabilizer = False  # It has a "clifford" encoder, and `_logical_paulis`.
    _is_product = False  # It is made of codes on disjoint groups of qubits, its factors.
    _has_native_encoder = False  # Its default encoder is already in the gates of a device.

    # A kind whose class is not public sets this, so that its name does not show when it is printed.
    _prints_as_code = False

    _parent: Code | None = None  # A code of which this is a subcode, if its encoders serve both.

    def __init__(
        self,
        isometry: IsometryLike | Block,
        gauge_dim: int = 1,
        *,
        dims: Sequence[int] | None = None,
        logical_unitary: GateLike | None = None,
        logical_hamiltonian: ObservableLike | None = None,
    ) -> None:
        self._block = read_block(isometry, gauge_dim)
        if dims is not None:
            self._block = self._block._with_dims(read_dims(dims, self.dim))
        self._compact_encoders: CompactCache = {}

        if logical_unitary is not None and logical_hamiltonian is not None:
            raise DFSError("Give a logical_unitary or a logical_hamiltonian, not both.")
        sizes = {self.logical_dim}
        if logical_unitary is not None:
            self.logical_unitary = read_logical_operator(logical_unitary, sizes, unitary=True)
        if logical_hamiltonian is not None:
            self.logical_hamiltonian = read_logical_operator(
                logical_hamiltonian, sizes, unitary=False
            )

        # The kinds of code that an engine makes cannot carry a rotation that the user gives.
        make_code = self._block._make_code
        rotates = logical_unitary is not None or logical_hamiltonian is not None
        if make_code is not None and type(self) is Code and not rotates:
            self._become(make_code()._with_dims(self.dims))

    def _become(self, code: Code) -> None:
        """Turn this new object into a shallow copy of a code, whose class is a subclass of `Code`.

        `__new__` could not return that code instead, since Python would then initialise it again.
        """
        self.__class__ = type(code)
        self.__dict__ = dict(vars(code))

    @property
    def isometry(self) -> np.ndarray:
        """The read-only d × (n·m) matrix whose column ``g*m + l`` is gauge g, logical l."""
        return self._block.isometry

    @property
    def gauge_dim(self) -> int:
        """n, the dimension of the factor on which the noise acts."""
        return self._block.gauge_dim

    @property
    def gauge_state(self) -> DensityMatrix | None:
        """The state that the gauge relaxes to, for a code of `steady_states`; otherwise None.

        It belongs to the noise, and so is not compared, saved, or handed on to a subcode.
        """
        if self._find_gauge_state is None:
            return None
        return DensityMatrix(self._find_gauge_state(), dims=self.gauge_dim)

    def _with_gauge_state(self, find_matrix: Callable[[], np.ndarray]) -> Code:
        """Return the same code, of the same kind, whose `gauge_state` this function gives."""
        code = copy(self)
        code._find_gauge_state = find_matrix
        return code

    @property
    def logical_dim(self) -> int:
        """m, the dimension of the factor that holds the information."""
        return self._block.logical_dim

    @property
    def dim(self) -> int:
        """d, the dimension of the physical space."""
        return self._block.dim

    @property
    def dims(self) -> tuple[int, ...]:
        """The dimension of each physical subsystem, lowest first: QuTiP's order, reversed."""
        return self._block.dims

    def _with_dims(self, dims: Sites) -> Code:
        """Return the same code, of the same kind, with its space divided into these subsystems."""
        if dims == self.dims:
            return self
        code = copy(self)
        code._block = self._block._with_dims(dims)
        return code

    @property
    def num_qubits(self) -> int | None:
        """The number of qubits of an encoder, log2 d, or None if d is not a power of 2."""
        return num_qubits_in(self.dim) if is_power_of_two(self.dim) else None

    @property
    def num_logical_qubits(self) -> int:
        """K = floor(log2 m), the number of whole qubits that the code holds."""
        return num_qubits_in(self.logical_dim)

    @property
    def _rotation_name(self) -> str | None:
        """The name of the attribute that holds the known rotation, if there is one."""
        for name in ROTATIONS:
            if getattr(self, name) is not None:
                return name
        return None

    @property
    def _num_cheap_qubits(self) -> int:
        """How many of the logical qubits have an encoder that is much shorter than the rest's."""
        return self.num_logical_qubits

    @property
    def _num_factor_qubits(self) -> int:
        """How many of the logical qubits each lie within one factor, if the code is a product."""
        return self.num_logical_qubits

    @property
    def _needs_arithmetic(self) -> bool:
        """Whether the encoder of a product computes its factors' levels, which entangles them."""
        return False

    def _independent_parts(self, channel: Channel) -> list[Cluster]:
        """Split code and channel into the finest parts on which both are a tensor product.

        The result is empty unless the code is known to be a product, and has all of its levels.
        """
        return []

    def _in_place(self) -> tuple[Code, list[int]]:
        """Renumber the qubits so that the encoder moves no input from one to another.

        Return the renumbered code, and the new number of each qubit.
        """
        return self, list(range(width_of(self)))

    def _logical_paulis(self) -> Sequence[PauliList]:
        """Return the logical X strings and the logical Z strings; nothing, if there are none."""
        return ()

    def _matrix_product(self, num_levels: int) -> CodeMps | None:
        """Return the first `num_levels` levels as a matrix product state, with all of the gauge.

        The result is None if the code is not on qubits, or if its bonds would be too large.
        """
        isometry_bytes = 3 * COMPLEX_BYTES * self.dim * self.gauge_dim * self.logical_dim
        if not self.num_qubits or not fits_in_memory(isometry_bytes):
            return None
        states = tensor_of(self)  # with the axes (physical, gauge, logical)
        return CodeMps.of_isometry(states[:, :, :num_levels])

    def kets(self) -> str:
        """Return the states of the code as sums of kets, which Jupyter typesets.

        Amplitudes such as 1/√3 are written exactly, and others to four decimals. Subsystem 0 is the
        rightmost. G labels the gauge state, if there is a choice, and L the logical one.

        Raises:
            DFSError: If the states have over 2**14 terms in all, or a wide code has many levels.

        Examples:
            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> dual_rail.kets()
            |0_L⟩ = |01⟩
            |1_L⟩ = |10⟩
        """
        return Kets.of(nonzero_terms(self._block, self._matrix_product), self._block)

    def subcode(self, logical_dim: int) -> Code:
        """Return the code of the first `logical_dim` logical levels.

        Any number of levels may be taken, also of a code that is too wide for an isometry. The
        levels of a rotating code are first turned into eigenstates of its rotation.

        Examples:
            >>> from qiskit_dfs import collective_spin, find_dfs
            >>> find_dfs(collective_spin(5))[0].subcode(4)
            <Code on 5 qubits: gauge_dim 2, logical_dim 4>
        """
        num_levels = whole_number(logical_dim, "logical_dim")
        if num_levels > self.logical_dim:
            raise DFSError(
                f"A subcode has at most {format_count(self.logical_dim)} levels, "
                f"not {format_count(num_levels)}."
            )
        if num_levels == self.logical_dim:
            return self
        subcode = self._first_levels(num_levels)._with_dims(self.dims)
        if can_use_encoder_of(self, num_levels) and self._rotation_name is None:
            subcode._parent = self
        return subcode

    def _first_levels(self, logical_dim: int) -> Code:
        """Return the `subcode` of `logical_dim` levels, which are fewer than the code has."""
        rotation_name = self._rotation_name
        if rotation_name is None:
            states = tensor_of(self)[:, :, :logical_dim]  # the axes are (physical, gauge, logical)
            return Code(states.reshape(self.dim, -1), self.gauge_dim)

        # The rotation must keep the chosen levels among themselves, so take its eigenstates. It is
        # a normal matrix, so its Schur form is diagonal.
        rotation = getattr(self, rotation_name)
        _, eigenstates = scipy.linalg.schur(rotation, output="complex")
        return self._in_logical_basis(eigenstates[:, :logical_dim])

    def in_eigenbasis(self, observable: ObservableLike) -> Code:
        """Return the same code, with the eigenstates of a physical observable as its levels.

        They are the eigenstates of its logical part, which `restrict` gives. Level 0 has the
        largest eigenvalue, as state 0 has for Z.

        Args:
            observable: A Hermitian operator on the physical space, such as parity or S_z.

        Examples:
            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> dual_rail.in_eigenbasis("XX").kets()
            |0_L⟩ = 1/√2|01⟩ + 1/√2|10⟩
            |1_L⟩ = 1/√2|01⟩ - 1/√2|10⟩
        """
        operator = read_physical_operator(observable, self.dims)
        logical, _ = self.restrict(operator)
        basis = eigenbasis(logical.data, scale=size_of(operator))
        is_unchanged = np.abs(basis - np.eye(self.logical_dim)).max() < NEGLIGIBLE
        if is_unchanged:
            return self
        code = self._in_logical_basis(basis)
        if self._find_gauge_state is None:
            return code
        return code._with_gauge_state(self._find_gauge_state)  # the gauge basis has not changed

    def _in_logical_basis(self, basis: np.ndarray) -> Code:
        """Return the code whose level j is Σ_l ``basis[l, j]`` times level l of this code."""
        states = (tensor_of(self) @ basis).reshape(self.dim, -1)
        return Code(states, self.gauge_dim, dims=self.dims, **rotation_in_basis(self, basis))

    def encoder(
        self,
        synthesis: str | None = None,
        *,
        coupling_map: Couplings = None,
        error_budget: float = 0.0,
    ) -> QuantumCircuit:
        """Return the circuit that encodes qubits 0..k-1, with the other qubits in state 0.

        Input ``g * 2**k + l`` becomes gauge state g, logical state l. Levels from ``2**k`` up take
        the next free inputs, gauge state by gauge state.

        Args:
            synthesis: "unitary" for one `UnitaryGate`; "compact" for few CX gates, found by a
                search that may change the gauge basis; "clifford" for the Clifford circuit of a
                `PauliCode`. The default is "unitary", except that chained codes, and Pauli codes
                on over 10 qubits, give their own circuits. A wide code of independent groups of
                qubits has one such encoder for each group.
            coupling_map: For "compact", the qubit pairs on which a CX may act. If it is a
                dictionary from each pair to its error, the least error counts, not the fewest CX.
            error_budget: For "compact", the infidelity that may be spent on fewer CX.

        Raises:
            DFSError: If d is not a power of 2.

        Examples:
            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> dual_rail.encoder("compact").count_ops()["cx"]
            1
        """
        width_of(self)  # refuses a code that is not on qubits
        source = self._encoder_source()
        cache = self._compact_encoders
        return choose_encoder(source, synthesis, coupling_map, error_budget, cache, self._parent)

    def _encoder_source(self) -> Source:
        """Return what is known of this code that an encoder can be built from."""
        return Source(self._block)

    def decoder(
        self,
        synthesis: str | None = None,
        *,
        coupling_map: Couplings = None,
        error_budget: float = 0.0,
        undo: float = 0,
    ) -> QuantumCircuit:
        """Return the encoder's inverse, which leaves the logical state on qubits 0..k-1.

        Args:
            synthesis: As for `encoder`.
            coupling_map: As for `encoder`.
            error_budget: As for `encoder`.
            undo: How much of a known rotation to reverse: a number of channel uses for a
                `logical_unitary`, a time for a `logical_hamiltonian`. Other codes ignore it.

        Examples:
            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> dual_rail.encode("1").evolve(dual_rail.decoder()).equiv([0, 1, 0, 0])
            True
        """
        encoder = rotated(self, undo).encoder(
            synthesis, coupling_map=coupling_map, error_budget=error_budget
        )
        decoder = encoder.inverse()
        decoder.name = "decoder"
        return decoder

    def encode(self, state: StateLike) -> Statevector | DensityMatrix:
        """Return the physical state of a logical one, of dimension m or 2**k, in gauge state 0.

        Examples:
            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> dual_rail.encode("+").probabilities().round(3).tolist()
            [0.0, 0.5, 0.5, 0.0]
        """
        logical = read_state(state, logical_dims(self))
        mps = self._in_place_of_large_isometry()
        if mps is not None and logical.ndim == 1:
            return state_on(physical_vector(mps, logical), self.dims)
        return encoded_state(tensor_of(self), logical, self.dims)

    def decode(self, state: StateLike, *, undo: float = 0) -> Statevector | DensityMatrix:
        """Return the logical state of a physical one, with the gauge traced out.

        What has leaked out of the code is missing from the result, whose trace is then below 1.
        A `Statevector` gives a `Statevector`, unless it entangles the logical state with the gauge.

        It also takes a physical operator A, and returns Tr_gauge(W† A W) for the isometry W. That
        has the type `DensityMatrix` even though it is no state, so read its ``data``.

        Args:
            state: The physical state, or an operator.
            undo: As for `decoder`.

        Examples:
            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> dual_rail.decode("10").probabilities().round(3).tolist()
            [0.0, 1.0]
        """
        physical = read_physical_state(state, self.dims)
        code = rotated(self, undo)
        mps = code._in_place_of_large_isometry()
        if mps is not None and physical.ndim == 1:
            return logical_state(code_amplitudes(mps, physical))
        return decoded_state(tensor_of(code), physical)

    def _in_place_of_large_isometry(self) -> CodeMps | None:
        """Return the code as a matrix product state, if it has few levels and a large isometry."""
        working_bytes = 3 * COMPLEX_BYTES * self.dim * self.gauge_dim * self.logical_dim
        is_small = working_bytes <= _LARGE_ISOMETRY_BYTES and fits_in_memory(working_bytes)
        if is_small or self.logical_dim > _FEW_LEVELS:
            return None
        return self._matrix_product(self.logical_dim)

    def fidelity(
        self, noise: NoiseLike, *, undo: float | None = None, postselect: bool = False
    ) -> float:
        """Return the entanglement fidelity F = Σ ‖Tr_logical(W† K W)‖² / (m² n) under a channel.

        The gauge is maximally mixed, and leakage counts as loss unless you `postselect`.

        Args:
            noise: Any noise that is a channel.
            undo: As for `decoder`. A `logical_unitary` is undone once by default; a
                `logical_hamiltonian` needs the time for which the channel acts.
            postselect: Whether to discard the runs that left the code. The result is then F/P,
                where P is the `acceptance`. For a code of independent groups of qubits, it is
                accurate even if P is too small for a float.

        Raises:
            DFSError: If you `postselect` and no run stays in the code.

        Examples:
            >>> from qiskit_aer.noise import pauli_error
            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> noise = pauli_error([("II", 0.7), ("ZZ", 0.2), ("IZ", 0.1)])
            >>> round(dual_rail.fidelity(noise), 6)
            0.9
        """
        undo = default_undo(self, undo, uses=1)
        score = self._score(channel_on(self, noise), undo)
        if not postselect:
            return score.fidelity
        if not score.keeps_some_runs:
            raise DFSError("Every run leaves the code, so none is kept. Do not postselect.")
        return score.postselected_fidelity

    def acceptance(self, noise: NoiseLike) -> float:
        """Return the chance P that a maximally mixed state of the code is in it after a channel.

        Examples:
            Decay only ever takes a state out of the dual-rail code:

            >>> from qiskit_dfs import correlated_noise
            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> decay = correlated_noise(2, 0, operator="-").channel(0.1)
            >>> round(dual_rail.acceptance(decay), 3)
            0.905
            >>> round(dual_rail.fidelity(decay, postselect=True), 9)
            1.0
        """
        return self._score(channel_on(self, noise), undo=0).acceptance

    def _score(self, channel: Channel, undo: float) -> Score:
        """Return the fidelity and acceptance, if the decoder reverses `undo` of the rotation.

        `undo` is a number of channel uses, or a time. The acceptance is the chance that the state
        stays in the code. The quickest of the exact methods that apply is used.
        """
        return cheapest_score(
            self._block,
            channel,
            rotation=rotation_of(self, undo),
            matrix_product=self._matrix_product,
            own_method=self._own_score_method(channel),
        )

    def _own_score_method(self, channel: Channel) -> ScoreMethod | None:
        """Return a way to compute the `_score` that only this kind of code has, if there is one."""
        return None

    def logical_channel(self, noise: NoiseLike, *, undo: float | None = None) -> Choi:
        """Return the channel that the noise makes on the logical levels, as Qiskit's `Choi`.

        The gauge starts maximally mixed and is traced out. What leaks out of the code is lost, so
        the channel may lower the trace. Its process fidelity is the code's `fidelity`.

        Args:
            noise: Any noise that is a channel.
            undo: As for `fidelity`.

        Examples:
            On the diagonal of `Chi` stand the chances of I, X, Y and Z, times the dimension 2:

            >>> from qiskit.quantum_info import Chi
            >>> from qiskit_aer.noise import pauli_error
            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> noise = pauli_error([("II", 0.7), ("XX", 0.1), ("IZ", 0.15), ("IX", 0.05)])
            >>> chi = Chi(dual_rail.logical_channel(noise))
            >>> (chi.data.diagonal().real / 2).round(3).tolist()
            [0.7, 0.1, 0.0, 0.15]
        """
        logical_dim = self.logical_dim
        require_memory(
            4 * COMPLEX_BYTES * logical_dim**4,
            f"A channel on {format_count(logical_dim)} logical levels",
            "Take a subcode",
        )
        rotation = rotation_of(self, default_undo(self, undo, uses=1))
        choi = self._logical_choi(channel_on(self, noise))
        if rotation is not None:
            choi = followed_by(choi, dagger(rotation))
        matrix = choi.reshape(logical_dim**2, logical_dim**2)
        return Choi(matrix, input_dims=logical_dim, output_dims=logical_dim)

    def _logical_choi(self, channel: Channel) -> np.ndarray:
        """Return the `logical_channel` Λ as the array C[k, k′, l, l′] = ⟨k′| Λ(|k⟩⟨l|) |l′⟩."""
        return cheapest_logical_choi(self._block, channel, self._matrix_product)

    def restrict(self, operator: GateLike) -> tuple[Operator, float]:
        """Return the logical part of a physical operator A, and how far A is from being just that.

        For the isometry W, the logical part is a = Tr_gauge(W† A W) / n. The distance is
        ‖A W − W (I ⊗ a)‖_F / √(n m), in the units of A. It is 0 exactly if A takes no state out of
        the code and leaves the gauge alone.

        Args:
            operator: Any operator, gate or circuit on the physical space.

        Examples:
            A Z on one qubit is a logical Z, while an X takes the state out of the code:

            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> logical, distance = dual_rail.restrict("ZI")
            >>> logical == Operator.from_label("Z"), distance
            (True, 0.0)
            >>> round(dual_rail.restrict("XI")[1], 9)
            1.0
        """
        physical = read_physical_operator(operator, self.dims)
        require_memory(
            3 * COMPLEX_BYTES * self.logical_dim**2,
            f"An operator on {format_count(self.logical_dim)} logical levels",
            "Take a subcode",
        )
        restriction = self._restriction(physical)
        return Operator(restriction.logical), restriction.residual

    def _restriction(self, operator: Operand) -> Restriction:
        """Return what `restrict` does, for an operator that has been read and checked."""
        return restrict_with_isometry(operator, tensor_of(self))

    def lift_gate(self, gate: GateLike) -> UnitaryGate | Operator:
        """Return the physical gate that is I ⊗ `gate` on the code and the identity elsewhere.

        For an exact code of unital noise, it commutes with the noise. If d is not a power of 2,
        the result is an `Operator` with the code's `dims`.

        Args:
            gate: A gate, circuit or unitary matrix of dimension m or 2**k.

        Examples:
            >>> from qiskit.circuit.library import SwapGate, XGate
            >>> from qiskit.quantum_info import Operator
            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> Operator(dual_rail.lift_gate(XGate())) == Operator(SwapGate())
            True
        """
        matrix = self._read_operator_to_lift(gate, unitary=True)
        return lifted_gate(tensor_of(self), matrix, self.dims)

    def lift_observable(self, observable: ObservableLike) -> SparsePauliOp | Operator:
        """Return a physical observable that is I ⊗ `observable` on the code.

        Outside the code it is zero, but a `PauliCode` lifts Paulis to its logical operators. If d
        is not a power of 2, the result is an `Operator` with the code's `dims`.

        Args:
            observable: A Hermitian operator or Pauli label of dimension m or 2**k.

        Examples:
            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> sorted(dual_rail.lift_observable("X").paulis.to_labels())
            ['XX', 'YY']
        """
        is_wide = is_worth_contracting(self._block)
        mps = self._matrix_product(self.logical_dim) if is_wide else None
        if mps is not None:
            matrix = read_logical_operator(observable, logical_dims(self), unitary=False)
            pauli_sum = lifted_pauli_sum(mps, matrix)
            if pauli_sum is not None:
                return pauli_sum
            if not fits_in_memory(3 * COMPLEX_BYTES * self.dim**2):
                raise DFSError(
                    "The physical observable has too many Pauli terms to list. Use "
                    "LogicalEstimator, which measures the logical qubits after the decoder."
                )
        matrix = self._read_operator_to_lift(observable, unitary=False)
        return lifted_observable(tensor_of(self), matrix, self.dims)

    def _read_operator_to_lift(self, operator: GateLike, *, unitary: bool) -> np.ndarray:
        """Read a logical operator, after checking that its physical matrix will fit in memory."""
        require_memory(
            3 * COMPLEX_BYTES * self.dim**2,
            f"Lifting an operator to dimension {format_count(self.dim)}",
            "Apply it to the logical qubits after the decoder, as encode_circuit does",
        )
        return read_logical_operator(operator, logical_dims(self), unitary=unitary)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the code to exactly `path`, as a versioned ``.npz`` file, atomically.

        Examples:
            >>> from tempfile import TemporaryDirectory
            >>> dual_rail = Code([[0, 0], [1, 0], [0, 1], [0, 0]])
            >>> with TemporaryDirectory() as folder:
            ...     dual_rail.save(f"{folder}/dual_rail.npz")
            ...     print(Code.load(f"{folder}/dual_rail.npz"))
            <Code on 2 qubits: gauge_dim 1, logical_dim 2>
        """
        write_archive(path, with_dims_field(self._fields(), self.dims))

    def _fields(self) -> dict[str, Any]:
        """Return the entries of the code's saved file. The entry "kind" selects their reader."""
        return {
            "kind": "isometry",
            "isometry": self.isometry,
            "gauge_dim": self.gauge_dim,
            **_rotation_fields(self),
        }

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Code:
        """Read a code of any kind that `save` wrote.

        Raises:
            DFSError: If the file is damaged, foreign, over the memory limit or of a newer format.
        """
        return load_code(path)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Code):
            return NotImplemented
        if type(other) is not type(self) or other._signature != self._signature:
            return False
        return other is self or self._equals(other)

    def __hash__(self) -> int:
        return hash(self._signature)

    @property
    def _signature(self) -> Hashable:
        """What equal codes have in common, as far as it is exact and takes no time to find."""
        return self.dims, self.gauge_dim, self.logical_dim

    def _equals(self, other: Self) -> bool:
        """Return whether a code of the same class and `_signature` is the same code."""
        is_saved_as_isometry = type(self) is Code
        if is_saved_as_isometry:
            same_rotation = same_fields(_rotation_fields(self), _rotation_fields(other))
            return same_rotation and same_isometry(self._block, other._block)

        rotates = self._rotation_name is not None or other._rotation_name is not None
        are_copies_of_one_block = self._block._identity == other._block._identity
        if are_copies_of_one_block and not rotates:
            return True
        # Compare the entries of the two saved files, up to rounding.
        return same_fields(self._fields(), other._fields())

    def __repr__(self) -> str:
        space = _describe_space(self.dims)
        gauge = format_count(self.gauge_dim)
        logical = format_count(self.logical_dim)
        note = "" if self._rotation_name is None else ", up to a known rotation"
        name = Code.__name__ if self._prints_as_code else type(self).__name__
        return f"<{name} {space}: gauge_dim {gauge}, logical_dim {logical}{note}>"


def _describe_space(dims: Sites) -> str:
    """Return where a code lies, such as "on 3 qubits", "in dimension 10" or "with dims (4, 4)"."""
    if set(dims) == {2}:
        return f"on {len(dims)} qubits"
    if len(dims) == 1:
        return f"in dimension {dims[0]}"
    return f"with dims {dims}"


def _rotation_fields(code: Code) -> dict[str, Any]:
    """Return the entries of a saved file that name the code's known rotation, and hold it."""
    name = code._rotation_name
    if name is None:
        return {"rotation": "none"}
    return {"rotation": name, name: getattr(code, name)}


@reader_of("isometry")
def _read_code(fields: Fields) -> Code:
    """Return the code whose saved file has these entries, as `Code._fields` wrote them."""
    rotation_name = str(fields["rotation"])
    require_intact(rotation_name == "none" or rotation_name in ROTATIONS, "rotation")
    keywords: dict[str, Any] = {}
    if rotation_name != "none":
        keywords[rotation_name] = fields[rotation_name]
    return Code(fields["isometry"], integer(fields, "gauge_dim"), **keywords)


def require_code(code: object) -> Code:
    """Return `code` if it is a `Code`, and otherwise raise a `DFSError`."""
    if not isinstance(code, Code):
        raise DFSError(
            f"Expected a Code, not a {type(code).__name__}. "
            "Take find_dfs(noise)[0], or the .code of what find_adfs or find_device_code returned."
        )
    return code


def width_of(code: Code) -> int:
    """Return a code's number of physical qubits, or raise a `DFSError` if it is not on qubits."""
    if not require_code(code).num_qubits:
        raise DFSError(
            f"A circuit needs qubits, but the code's dimension, {code.dim}, is not a power of 2. "
            "Use encode and decode, or embed the system in qubits."
        )
    return num_qubits_in(code.dim)


def channel_on(code: Code, noise: NoiseLike) -> Channel:
    """Read noise that must be a channel on a code's space, and warn if their subsystems clash."""
    channel = read_channel(noise, code.dim)
    warn_if_other_order(channel.sites, code.dims, "noise")
    return channel


def tensor_of(code: Code) -> np.ndarray:
    """Return the isometry with shape (d, gauge_dim, logical_dim)."""
    return code.isometry.reshape(code.dim, code.gauge_dim, code.logical_dim)


def logical_dims(code: Code) -> set[int]:
    """Return the sizes that logical states and operators may have: m, or 2**k for k qubits."""
    return {code.logical_dim, 2**code.num_logical_qubits}


def rotation_of(code: Code, amount: float) -> np.ndarray | None:
    """Return the unitary by which a code's levels rotate in `amount` uses or units of time.

    The result is None if that is 0, or if the code has no known rotation.
    """
    amount = real_number(amount, "undo")
    if amount and code.logical_unitary is not None:
        return unitary_power(code.logical_unitary, amount)
    if amount and code.logical_hamiltonian is not None:
        return unitary_evolution(code.logical_hamiltonian, amount)
    return None


def rotated(code: Code, amount: float) -> Code:
    """Return the code W (I ⊗ R), for a code W and its known rotation R of the logical state.

    R acts for `amount` uses of a channel, or units of time. If that is 0, or if the code has no
    rotation, the result is the code itself.
    """
    rotation = rotation_of(code, amount)
    if rotation is None:
        return code
    return code._in_logical_basis(rotation)


def rotation_in_basis(code: Code, basis: np.ndarray) -> dict[str, Any]:
    """Return the keyword for `Code` that gives a code's known rotation in another logical basis.

    The columns of `basis` must span levels that the rotation keeps among themselves.
    """
    name = code._rotation_name
    if name is None:
        return {}
    return {name: dagger(basis) @ getattr(code, name) @ basis}


def default_undo(code: Code, undo: float | None, uses: int, time: float | None = None) -> float:
    """Return how much of a code's rotation to undo: `undo` if given, or else a channel's `uses`.

    A Hamiltonian's rotation is undone for all the uses, if the `time` of each is known.
    """
    if undo is not None:
        return real_number(undo, "undo")
    if code._rotation_name == "logical_hamiltonian":
        if time is not None:
            return uses * time
        raise DFSError(
            "This code rotates under a Hamiltonian, and a channel does not tell for how long. Pass "
            "undo=the total time, or undo=0 to count the rotation as an error."
        )
    return uses
