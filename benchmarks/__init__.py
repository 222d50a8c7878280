"""Benchmarks of etajax beside its peers, at equal accuracy: `python -m benchmarks --help`."""
