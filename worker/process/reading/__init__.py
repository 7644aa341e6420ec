"""Reading the source of a process: where a call is made, and what its code can lead to."""
