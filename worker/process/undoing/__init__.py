"""Compensations: running them, and keeping a deploy from hiding one."""
