"""Figures and TensorBoard. Private."""
