"""The files of `Code.save` and `Code.load`. Start with `archive`."""
