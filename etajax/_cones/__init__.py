"""The cones of a cone program. Each has its projection, its scaling and its step length."""
