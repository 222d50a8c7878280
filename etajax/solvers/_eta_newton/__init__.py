"""Newton's method on the η system, on working sets."""
