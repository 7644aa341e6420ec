"""The chaos run: real workers and servers under faults, and a checker. See docs/chaos.md."""
