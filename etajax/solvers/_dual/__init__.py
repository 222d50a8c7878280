"""Newton's method on the dual of a problem with a strictly convex part."""
