"""Methods for a smooth objective."""
