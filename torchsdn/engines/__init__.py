"""The four sums, fast. Private."""
