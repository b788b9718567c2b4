"""Plumbing that every handler shares: admitting callers, reading requests, writing answers."""
