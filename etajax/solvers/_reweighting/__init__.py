"""Methods that alternate between η and a weighted subproblem."""
