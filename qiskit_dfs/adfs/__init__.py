"""Approximate codes: the search for the isometry with the lowest infidelity under a channel.

Start reading at `search.find_adfs`. It takes its first isometries from `starts`, `near_symmetries`
and `subset_search`, and runs a `local_search` from each, of which `successive_halving` drops the
worst. A local search minimises the `objective` by `lbfgs`, on wide registers in a `davidson` space.
On measured noise, a gain counts only beyond what `shot_noise` could explain.
"""
