"""What decay and rotation protect, beyond the blocks of the noise algebra.

Start with `noiseless`, which takes a `Dynamics` and returns its codes. It asks `recurrent` where
states end up, and `rotating` which subsystems only rotate. `recurrent` first looks for
`dark_states`, and then for `steady_states`, by way of the `jump_chain`. Both close and refine
`invariant_subspaces`. `rescaling` evens out the scales beforehand, and `weak_terms` warns of what
the tolerance may hide.

`propagator` makes the Kraus operators of exp(t L), and `liouvillian` applies it without them.
"""
