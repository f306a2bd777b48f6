"""Sullivan's method."""
