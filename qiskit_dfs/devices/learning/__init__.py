"""A device's noise, learned from experiments that run through a sampler.

Start reading at `learn.NoiseExperiment`. It gives the circuits of `settings`, and returns their
counts as a `result`. Both can be saved, and `design` has what their files share. `parities` reduces
counts to the means of one and two qubits, and `model` predicts those means from a few rates. `fit`
finds the rates and their errors, and `misfit` tests whether the model holds. `slow_noise` splits
off the part that an echo removes.
"""
