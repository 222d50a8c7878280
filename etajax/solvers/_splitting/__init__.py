"""Methods that take each term by its own prox."""
