"""Proving where a run ends."""
