"""The edge of the range in which one parameter meets some bounds."""
