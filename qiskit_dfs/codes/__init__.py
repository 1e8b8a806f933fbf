"""Noise in, codes out.

Start at `find`, which turns noise into codes with one of the `engines`, and then at `code`, the
face that users see. Its work is done on arrays in `states`, `kets`, `lifting` and `fidelity`, and
in the package `circuits`. `reading` checks what users hand in, `bare` is the baseline that a code
has to beat, `archive` is the container of a saved code, and `restore` picks the reader for its
kind.

Each further kind of code is a subclass in a module of its own, like `chained` and `pauli_code`;
`code` knows none of them. A kind passes `Code.__init__` a `Block`, whose isometry is built only on
request, and overrides what it can do without that matrix: `subcode`, the encoders `_direct` and
`_compact`, and `_losses`. For a file format of its own it overrides `_fields`, and registers a
reader with `restore.reader_of`. `circuit_code` does the first steps for any code with a circuit.
"""
