"""The single-server queue with batch Markovian arrivals, any service law and vacations."""
