"""The paper's method: bring the generators of a *-algebra to the form ⊕ M ⊗ I.

Start with `engine`, which refines a `frame` in rounds of `split`, `link` and `check`. `dense` and
`sparse` are the two ways to take its first step.
"""
