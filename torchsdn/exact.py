"""Hegselmann-Krause dynamics in rational arithmetic, with no rounding at all. Needs the extra "exact"."""

from torchsdn.analysis.exact.run import ExactResult, simulate

__all__ = ["ExactResult", "simulate"]
