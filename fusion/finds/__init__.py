"""The memory of a search: each object once, where the cameras look, and the ground that they have seen."""
