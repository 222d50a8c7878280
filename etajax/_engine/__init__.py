"""The solver protocol, the one loop, the one derivative rule, and their result."""
