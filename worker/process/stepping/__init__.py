"""A step that has no outcome yet: its attempts, hooks, threads and rate limit."""
