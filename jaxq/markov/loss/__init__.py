"""Loss systems: links with no queue, whose occupancy has a product form."""
