"""Noise, from the objects that users hold to what the engines need.

Start with `form`, the interface that the three inner forms share: a `channel` of local `layers`, an
`error_set` and a `master_equation`. `adapters` reads outside objects into them, and `models` and
`device` make standard noise. `measured` turns the result of tomography into a channel.
"""
