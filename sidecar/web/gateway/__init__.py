"""The gateway: judges each request as /v1/check does, and relays it to one application."""
