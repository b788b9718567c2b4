"""The handlers of our own API: one module for each resource, with its shapes beside it."""
