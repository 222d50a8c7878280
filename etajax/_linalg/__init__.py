"""Cholesky, Krylov and graph solves, and functions of singular values."""
