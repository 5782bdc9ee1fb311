"""A link shared by multicast services and unicast calls."""
