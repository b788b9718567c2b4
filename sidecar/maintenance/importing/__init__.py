"""Bringing in keys from another system's export. `reader` turns bytes into keys, and `importer` stores them."""
