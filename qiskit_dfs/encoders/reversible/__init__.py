"""Encoders of codes that are spanned by basis states, and so only permute bit strings.

Start at `encoder.reversible_encoder`. `basis_states` recognises such a code in any local frame, and
checks a circuit against it. `search` looks for a few CX and Toffoli gates that permute the strings,
and `flips` has those gates, with a longer sequence that always works. `linear` looks for CX gates
alone, where those suffice. `phases` then gives each string its phase. Only `linear` and the reading
of a dense isometry do work that grows with the dimension.
"""
