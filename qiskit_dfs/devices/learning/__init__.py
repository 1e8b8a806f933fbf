"""A device's noise, learned from experiments that run through a sampler.

Start reading at `learn.learn_noise`. It runs the circuits of `settings`, and returns their counts
as a `result`, which can be saved. `model` predicts those counts from a few rates, and `fit` finds
the rates, their errors, and whether the model holds.
"""
