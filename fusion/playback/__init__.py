"""Replaying logs and recordings: at once, at a pace, on the map, or in batches."""
