"""Encoder circuits, from a code's isometry or from whatever else is known of it.

Start at `choice`, whose one table decides which encoder a code gets. Its candidates are the methods
of `sources`, in which each kind of code describes itself, and of `product`. `unitary` says on which
inputs every encoder takes its logical and gauge states.

`clifford` and `chained` write the encoders that are known in closed form, and `native` holds one
that is tuned to a device. `compact` searches for a short one from an isometry alone, and
`sequential` joins such circuits for a matrix product code. `reversible` permutes the bit strings of
a code of basis states. `mixed_radix` computes the input of each factor of a product code. `subcode`
cuts an encoder down to the first levels of its code, and `clifford_tapering` finds a short one for
a Pauli code of few inputs. `narrow_core` searches on the few qubits that hold a chained subcode.
`least_error` compares compact encoders by the errors of their couplers.

`connectivity` reads a coupling map, and `routing` fits a circuit to it. `backward_routing` does
that for an encoder, whose ancillas start in |0>, and `moves` takes inputs to other wires. `ansatz`
holds a circuit as arrays, for the router and the search.
"""
