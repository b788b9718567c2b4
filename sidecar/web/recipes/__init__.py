"""Configuration for reverse proxies, made from the settings."""
