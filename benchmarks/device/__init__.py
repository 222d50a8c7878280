"""Prove etajax on a GPU: `python -m benchmarks.device`. It needs only a stock JAX image."""
