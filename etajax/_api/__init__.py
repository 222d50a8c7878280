"""`solve`, `path` and `cross_validate`: arguments, errors, warnings and eager calls."""
