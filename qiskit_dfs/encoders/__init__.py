"""Isometries and tableaux to gates.

Start at `unitary`, which says on which inputs every encoder takes its logical and gauge states.
`clifford` and `chained` write the encoders that are known in closed form, and `compact` searches
for a short one from an isometry alone. `routing` fits a finished encoder to the coupling map that
`connectivity` reads, and `ansatz` holds a circuit as arrays for both the router and the search.
"""
