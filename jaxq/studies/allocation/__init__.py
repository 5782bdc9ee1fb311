"""The cheapest servers and speeds of a network, or capacities of a loss network."""
