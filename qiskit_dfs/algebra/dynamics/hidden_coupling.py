"""A coupling that is error beside the Hamiltonian of a lab frame, but not beside the decay."""

from qiskit_dfs.algebra.dynamics.evolution import Dynamics
from qiskit_dfs.algebra.dynamics.rotating import hamiltonian_defect
from qiskit_dfs.algebra.result import Block
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, ROUNDING, VISIBLE, Tolerance, round_up

_FAINTEST = 10 * NEGLIGIBLE  # a code's own rounding shows at first order in the coupling


def doubt_coupling(codes: list[Block], dynamics: Dynamics, tolerance: Tolerance) -> None:
    """Record a doubt if H couples a code to its gauge or to other states, far below the line."""
    margins = tolerance.margins
    if not dynamics.hamiltonian or tolerance.is_given:
        return
    if margins.weak or margins.below > tolerance.clean:  # a close call, which is asked again
        return
    least = max(_FAINTEST * dynamics.frequency, VISIBLE * sum(dynamics.rates))
    if least > tolerance.threshold * dynamics.frequency:
        return
    hamiltonian = dynamics.hamiltonian.matrices[0]
    states = (code.isometry.reshape(code.dim, code.gauge_dim, -1) for code in codes)
    coupling = max((hamiltonian_defect(each, hamiltonian) for each in states), default=0.0)
    if coupling > least:
        share = coupling / dynamics.frequency
        margins.warnings.append(
            f"The Hamiltonian disturbs a code through a coupling of about {coupling:.1e}. That is "
            f"{share:.0e} of the Hamiltonian, so it was put down to error. If it is real, go to "
            f"the rotating frame, or pass tol={max(ROUNDING, round_up(share / 30)):.0e}. If it is "
            f"error, pass tol={tolerance.threshold:.0e}."
        )
