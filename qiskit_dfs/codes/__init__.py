"""Noise in, codes out."""
