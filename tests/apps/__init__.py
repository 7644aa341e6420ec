"""Apps that the tests run in real OS processes."""
