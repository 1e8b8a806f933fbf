"""Isometries and tableaux to gates."""
