"""The measurements. Each takes a `Rig` and returns rows of the table."""
