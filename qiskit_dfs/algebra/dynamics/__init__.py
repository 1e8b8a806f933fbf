"""What decay and rotation protect, beyond the blocks of the noise algebra.

Start with `noiseless_subsystems`, which takes a `Dynamics` and returns its codes. It asks
`recurrent` where states end up, and `rotating_subsystems` which subsystems only rotate. `recurrent`
first looks for `dark_states`, and then for `steady_states`, by way of the `jump_chain`. Both close
and refine `invariant_subspaces`. `rate_rescaling` evens out the scales beforehand, and
`weak_term_warnings` warns of what the tolerance may hide.

`propagator` makes the Kraus operators of exp(t L), and `liouvillian` applies it without them.
"""
