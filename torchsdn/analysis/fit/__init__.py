"""Fitting a model to observed states."""
