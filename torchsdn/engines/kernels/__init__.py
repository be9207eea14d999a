"""Numba kernels for the CPU. Import them where they are used: loading Numba is slow."""
