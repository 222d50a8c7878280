"""Pytrees, input, control flow, array helpers, and the bases of terms and operators."""
