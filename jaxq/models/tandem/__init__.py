"""Two finite nodes in tandem, with feedback and an orbit."""
