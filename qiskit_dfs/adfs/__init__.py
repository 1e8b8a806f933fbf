"""The search for the least noisy code.

Start reading at `search.find_adfs`. It takes its first isometries from `starts` and `padded`, and
`race` runs a `descent` from each. A descent joins three separate parts: the `objective` or its
`postselection`, the `geometry` of isometries, and the solver in `lbfgs`.
"""
