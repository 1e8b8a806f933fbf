"""Textbook master equations whose codes are known in closed form, in units of their decay rate.

Each model takes a size, and returns its jump operators, its Hamiltonian, and the (gauge, logical)
shapes of its codes. Qubits decay from state 1 to state 0.
"""

from collections.abc import Callable
from functools import reduce
from math import comb
from typing import NamedTuple

import numpy as np

from qiskit_dfs import Lindbladian
from tests import theory

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LOWER = np.array([[0.0, 1], [0, 0]])
MEGAHERTZ = 2 * np.pi * 1.7e6


class Model(NamedTuple):
    build: Callable
    small: int
    full: int

    def noise(self, size, unit=1.0):
        jumps, hamiltonian, shapes = self.build(size)
        hamiltonian = None if hamiltonian is None else unit * hamiltonian
        return Lindbladian(jumps, hamiltonian, rates=unit), shapes


MODELS = {}


def model(small, full):
    def register(build):
        MODELS[build.__name__] = Model(build, small, full)
        return build

    return register


def destroy(levels):
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


def on(matrix, site, count, dim=2):
    """A matrix on one or more neighbouring sites, from `site` up."""
    below = dim**site
    return reduce(np.kron, [np.eye(dim**count // below // len(matrix)), matrix, np.eye(below)])


def total(matrix, count, couplings=None):
    couplings = np.ones(count) if couplings is None else couplings
    return sum(c * on(matrix, site, count) for site, c in enumerate(couplings))


def nested_baths(count, inner=1):
    """One bath for all atoms, and another for the first few."""
    return [total(LOWER, count), total(LOWER, count, np.arange(count) < inner)]


def plus_adjoint(matrix):
    return matrix + matrix.conj().T


def transition(dim, target, source):
    return np.outer(np.eye(dim)[target], np.eye(dim)[source])


def chain(count, anisotropy):
    bond = np.kron(X, X) + np.kron(Y, Y) + anisotropy * np.kron(Z, Z)
    return sum(on(bond, site, count) for site in range(count - 1))


def spin_codes(count):
    shapes = [shape for shape in theory.spin_structure(count) if shape[1] > 1]
    return sorted(shapes, key=lambda shape: (-shape[1], shape[0]))


def photon_loss(levels, photons, power):
    return np.linalg.matrix_power(destroy(levels), photons) - power * np.eye(levels)


# Bosonic codes. The k roots of α^k are coherent states that a^k − α^k annihilates.


@model(32, 80)
def cat(levels):
    return [photon_loss(levels, 2, 2)], None, [(1, 2)]


@model(44, 100)
def large_cat(levels):
    return [photon_loss(levels, 2, 4j)], None, [(1, 2)]


@model(36, 75)
def three_photon_cat(levels):
    return [photon_loss(levels, 3, 2)], None, [(1, 3)]


@model(40, 80)
def four_photon_cat(levels):
    return [photon_loss(levels, 4, 4)], None, [(1, 4)]


@model(12, 100)
def two_photon_loss(levels):
    return [photon_loss(levels, 2, 0)], None, [(1, 2)]


@model(32, 80)
def driven_cat(levels):
    pairs = photon_loss(levels, 2, 0)
    return [pairs], plus_adjoint(0.8j * pairs), [(1, 2)]


@model(32, 80)
def kerr_cat(levels):
    pairs = photon_loss(levels, 2, 0)
    return [pairs], 5 * pairs.T @ pairs - plus_adjoint(8 * pairs), [(1, 2)]


@model(60, 100)
def squeezed_cat(levels):
    mode = np.cosh(0.15) * destroy(levels) + np.sinh(0.15) * destroy(levels).T
    return [mode @ mode - np.eye(levels)], None, [(1, 2)]


@model(30, 60)
def cat_with_a_zeno_drive(levels):
    return [photon_loss(levels, 2, 2)], plus_adjoint(0.3 * destroy(levels)), []


@model(30, 60)
def cat_with_photon_loss(levels):
    return [photon_loss(levels, 2, 2), 0.03 * destroy(levels)], None, []


@model(30, 60)
def cat_with_dephasing(levels):
    return [photon_loss(levels, 2, 2), 0.1 * np.diag(np.arange(levels))], None, []


@model(4, 12)
def pair_loss(levels):
    return [np.kron(destroy(levels), destroy(levels))], None, [(1, 2 * levels - 1)]


@model(20, 100)
def damped_oscillator(levels):
    return [destroy(levels)], np.diag(3.0 * np.arange(levels)), []


@model(20, 100)
def thermal_oscillator(levels):
    return [destroy(levels), 0.2 * destroy(levels).T], None, []


@model(20, 60)
def driven_kerr_oscillator(levels):
    pairs = photon_loss(levels, 2, 0)
    return [destroy(levels)], 0.3 * pairs.T @ pairs + plus_adjoint(destroy(levels)), []


@model(24, 60)
def coherent_bath_beside_a_qubit(levels):
    return [np.kron(photon_loss(levels, 1, 0.7j), np.eye(2))], None, [(1, 2)]


@model(24, 60)
def driven_cavity_beside_a_qubit(levels):
    mode = np.kron(destroy(levels), np.eye(2))
    return [mode], 0.5 * mode.T @ mode + plus_adjoint(0.4 * mode), [(1, 2)]


@model(21, 61)
def squeezed_bath_beside_a_qubit(levels):
    """With an odd number of levels, the truncated squeezed vacuum is exactly dark."""
    mode = np.cosh(0.5) * destroy(levels) + np.sinh(0.5) * destroy(levels).T
    return [np.kron(mode, np.eye(2))], None, [(1, 2)]


@model(4, 10)
def two_cavities_in_one_bath(levels):
    """Any number of photons below the cutoff may stay in the antisymmetric mode."""
    mode = on(destroy(levels), 0, 2, levels) + on(destroy(levels), 1, 2, levels)
    return [mode], None, [(1, levels)]


@model(10, 100)
def parity_measurement(levels):
    return [np.diag((-1.0) ** np.arange(levels))], None, [(1, levels // 2)] * 2


# Quantum optics.


def pod(legs, couplings):
    """Ground states that are coupled to one excited state, into all of which it decays."""
    jumps = [transition(legs + 1, leg, legs) for leg in range(legs)]
    return jumps, plus_adjoint(sum(c * jump for c, jump in zip(couplings, jumps, strict=True)))


@model(2, 2)
def coherent_population_trapping(legs):
    return *pod(legs, [1, 0.4j]), []


@model(3, 12)
def tripod(legs):
    return *pod(legs, np.linspace(0.5, 2, legs)), [(1, legs - 1)]


@model(2, 12)
def decay_to_several_ground_states(legs):
    return pod(legs, np.zeros(legs))[0], None, [(1, legs)]


@model(2, 12)
def v_system_with_parallel_dipoles(arms):
    return [sum(transition(arms + 1, 0, arm + 1) for arm in range(arms))], None, [(1, arms)]


@model(2, 6)
def optical_pumping(spin):
    """Linear light on F → F − 1 leaves two dark states."""
    ground, dim = 2 * spin + 1, 4 * spin
    lowering = [np.zeros((dim, dim)) for _ in range(3)]
    for index, m in enumerate(range(1 - spin, spin)):
        squares = (spin - m) * (spin - m + 1) / 2, spin**2 - m**2, (spin + m) * (spin + m + 1) / 2
        for change, square in enumerate(squares):
            lowering[change][index + change, ground + index] = np.sqrt(square) / spin
    return lowering, plus_adjoint(lowering[0] - lowering[2]), [(1, 2)]


@model(4, 8)
def dicke_superradiance(count):
    return [total(LOWER, count)], None, [(1, comb(count, count // 2))]


@model(5, 8)
def unequal_couplings_to_one_bath(count):
    return [total(LOWER, count, 1 + 0.1 * np.arange(count))], None, [(1, comb(count, count // 2))]


@model(4, 8)
def atoms_half_a_wavelength_apart(count):
    phases = np.exp(1j * np.pi * np.arange(count))
    jumps = [total(LOWER, count, phases), total(LOWER, count, phases.conj())]
    return jumps, None, [(1, comb(count, count // 2))]


@model(4, 8)
def thermal_dicke_model(count):
    return (
        [total(LOWER, count), 0.3 * total(LOWER.T, count)],
        2 * total(Z, count),
        spin_codes(count),
    )


@model(4, 8)
def cooperative_resonance_fluorescence(count):
    return [total(LOWER, count)], total(X, count), spin_codes(count)


@model(4, 8)
def even_atoms_in_squeezed_vacuum(count):
    """Each integer spin has one dark state."""
    jump = total(np.cosh(0.6) * LOWER + np.sinh(0.6) * LOWER.T, count)
    return [jump], None, [(1, comb(count, count // 2))]


@model(3, 7)
def odd_atoms_in_squeezed_vacuum(count):
    return [total(np.cosh(0.6) * LOWER + np.sinh(0.6) * LOWER.T, count)], None, spin_codes(count)


@model(3, 5)
def tavis_cummings_with_cavity_loss(count):
    mode, atoms = np.kron(destroy(4), np.eye(2**count)), np.kron(np.eye(4), total(LOWER, count))
    return [mode], plus_adjoint(0.7 * mode.T @ atoms), [(1, comb(count, count // 2))]


@model(2, 6)
def cascaded_atoms_beside_a_qubit(count):
    """Driven atoms on a one-way waveguide end in one pure state of dimers."""
    atoms = [on(LOWER, site, count + 1) for site in range(count)]
    cascade = sum(0.5j * atoms[i].T @ atoms[j] for j in range(count) for i in range(j))
    return [sum(atoms)], plus_adjoint(cascade + 0.4 * sum(atoms)), [(1, 2)]


# Spin chains.


@model(4, 7)
def boundary_driven_xxz_chain(count):
    return [on(LOWER, 0, count), on(LOWER.T, count - 1, count)], chain(count, 0.5), []


@model(3, 6)
def ising_chain_with_local_decay(count):
    coupling = sum(on(np.kron(Z, Z), site, count) for site in range(count - 1))
    return [on(LOWER, site, count) for site in range(count)], coupling + total(X, count), []


@model(5, 5)
def xx_chain_with_loss_at_its_centre(count):
    """Two modes have a node there. Their energies cancel when both are empty or both are full."""
    return [on(LOWER, count // 2, count)], chain(count, 0), [(1, 2)]


@model(4, 7)
def singlet_pumping(count):
    """Turning each bond's singlet into a triplet leaves the symmetric states."""
    bond = np.outer([0, 1, 1, 0], [0, 1, -1, 0]) / 2
    return [on(bond, site, count) for site in range(count - 1)], None, [(1, count + 1)]


@model(3, 4)
def aklt_pumping(count):
    """The open AKLT chain has four ground states."""
    lowering = np.diag([np.sqrt(2)] * 2, -1)
    spin = [plus_adjoint(lowering / 2), plus_adjoint(0.5j * lowering), np.diag([1.0, 0, -1])]
    exchange = sum(np.kron(s, s) for s in spin)
    spin_two = exchange / 2 + exchange @ exchange / 6 + np.eye(9) / 3
    bonds = [np.kron(s, np.eye(3)) @ spin_two for s in spin]
    return [on(b, site, count, 3) for site in range(count - 1) for b in bonds], None, [(1, 4)]


@model(4, 7)
def dissipative_kitaev_wire(count):
    """The Majorana modes at the two ends are left out of every jump."""
    majoranas = theory.majoranas(2 * count)
    pairs = zip(majoranas[1:-1:2], majoranas[2::2], strict=True)
    return [(first + 1j * second) / 2 for first, second in pairs], None, [(1, 2)]


@model(3, 7)
def pumping_into_the_repetition_code(count):
    bond = np.kron(X, np.eye(2)) @ (np.eye(4) - np.kron(Z, Z)) / 2
    return [on(bond, site, count) for site in range(count - 1)], None, [(1, 2)]


@model(4, 8)
def heisenberg_chain_with_noisy_bonds(count):
    swaps = [on(chain(2, 1), site, count) for site in range(count - 1)]
    shapes = [(logical, gauge) for gauge, logical in theory.spin_structure(count) if gauge > 1]
    return swaps, chain(count, 1), shapes
