"""What the algorithms share. Everything here is a pure function of arrays."""
