"""The search for the least noisy code.

Start reading at `search.find_adfs`. It takes its first isometries from `starts`, and `race` runs a
`descent` from each. A descent joins three separate parts: the `objective`, the `geometry` of
isometries, and the solver in `lbfgs`.
"""
