"""Servers, proxies and other helpers that the tests share."""
