"""What decay and rotation protect, beyond the blocks of the noise algebra.

Start with `noiseless`. It takes the `Dynamics` of `evolution`, and asks `recurrent` where states
end and `rotating` what only turns. `recurrent` first tries the algebra of `dark_states`, and then
the evolution of `jump_chain`. `propagator` makes a channel of a master equation, and `liouvillian`
applies one without its Kraus operators.
"""
