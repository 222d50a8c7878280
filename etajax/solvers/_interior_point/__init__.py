"""The primal-dual η method."""
