"""Delivering events to other services, by Standard Webhooks."""
