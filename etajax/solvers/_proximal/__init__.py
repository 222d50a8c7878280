"""Methods that linearise the loss: proximal gradient, Frank-Wolfe and subgradient steps."""
