"""A run as the events that the engine was given, and their file."""
