"""Runs in rational arithmetic."""
