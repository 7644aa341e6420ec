"""Integrations with other frameworks. Each is an extra."""
