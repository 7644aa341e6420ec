"""What starts instances by the clock, and what holds a process's intake back."""
