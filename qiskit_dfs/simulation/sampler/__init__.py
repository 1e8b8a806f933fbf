"""Any circuit on the model of a device, with its measurements and its control flow.

Start at `device_sampler`, which has the interface of Qiskit's samplers. `outcomes` gives it the
shots of one circuit, and gives their exact chances too.

1. `runnable` refuses what the device could not run.
2. `groups` divides the qubits in use into those that can be simulated apart.
3. `events` lists what happens to a group in order of time, and `execution` goes through that list.
4. The state is an `ensemble` of density matrices: one for each value of the bits that were measured
   so far, and for each of the detunings that `slow_draws` chooses.
"""
