"""Encoder circuits, from a code's isometry or tableau.

Start at `unitary`, which says on which inputs every encoder takes its logical and gauge states.
`clifford` and `chained` write the encoders that are known in closed form. `compact` searches for a
short one from an isometry alone, and `sequential` joins such circuits for a matrix product code.
`reversible` permutes the bit strings of a code of basis states, and `least_error` chooses among
compact encoders by the errors of their couplers. `mixed_radix` hands each factor of a product code
its input. `native` holds one that is tuned to a device. `routing` fits an encoder to the coupling
map that `connectivity` reads, and `ansatz` holds a circuit as arrays for the router and the search.
"""
