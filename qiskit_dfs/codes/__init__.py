"""Codes, and how well they protect. `find` makes them from noise, and `io` has their files.

Start with `code`, the class that users see. `validation` checks what they hand to it, `isometry`
takes states and operators through its matrix, `lifted_paulis` lifts an observable without that
matrix, and `kets` prints the code. `equality` compares two codes. `code_per_block` gives each block
of a logical circuit its code.

`score` holds a code's fidelity and acceptance under a channel, and `score_choice` picks the best
way to them. `fidelity` computes them from the isometry, by `kraus_infidelity` or
`layered_infidelity`, and by `small_chances` if they are tiny. `contraction` and `pauli_fidelity`
need no matrix, and `product_fidelity` takes a subcode of a product in the parts that `level_boxes`
gives. `bare` is the baseline that a code has to beat. `rotating_infidelity` scores both after
the best logical unitary is undone.

`logical_channel` and `restriction` say what noise and operators do to the logical levels.

The kinds that may be too wide for a matrix derive from `wide_code`, and `code` knows none of them:
`circuit_code` (with the chained and the tuned code), `pauli_code`, `mps_code`, and `product_code`.
A kind passes `Code.__init__` a `Block`, whose isometry is built only on request, and overrides what
it can do without that matrix, such as `_first_levels` and `_matrix_product`. Its `_encoder_source`
says what an encoder can be built from, and `encoders.choice` picks one. For a file format of its
own it overrides `_fields`, and registers a reader with `io.archive.reader_of`. Those fields also
decide which codes are equal. `rotating_mps_code` adds a diagonal rotation to `mps_code`, and
`product_owners` chooses the logical basis of a `product_code`.
"""
