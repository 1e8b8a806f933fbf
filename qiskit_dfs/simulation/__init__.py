"""Running encoder, noise and decoder in Aer.

Start reading at `simulate.simulate`, which chooses between two experiments. The exact one is in
`memory`, and `exact` evolves its states. The one with shots is in `sampled`, and `survival` builds
its circuits. Gate errors come from `device`, or from the caller's simulator in `given`.
"""
