"""One reader for each kind of outside object.

Start with `dispatch`, the one place that tells the kinds apart. A new kind of noise is a new reader
here; what cannot be read gets its advice from `refusals`.
"""
