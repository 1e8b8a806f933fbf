"""Gates made of pulses that commute with the noise.

Start at `drive`, which joins a code to the safe Hamiltonians that `interactions` finds, and answers
with pulses. `reduction` cuts their action down to the few dimensions that the code's states can
reach, and `reach` says which logical gates they generate. `fitting` tunes the angles of a given
sequence, `search` chooses the sequence, and `entangler` runs the one long search, for a gate
between two blocks, which `cartan` tells from the gates on each. `swapping` exchanges two blocks
without a search. `pulses` writes a sequence as Qiskit gates, and checks those on all the qubits.
"""
