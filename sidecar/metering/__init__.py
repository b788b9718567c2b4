"""Counting: limits that hold across the fleet, usage written behind, and per-process counts by the minute."""
