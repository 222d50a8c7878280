"""A problem, its normal form, and the certificate of a point."""
