"""Writing a run's files, and reading them back."""
