"""What runs inside the measured OS processes."""
