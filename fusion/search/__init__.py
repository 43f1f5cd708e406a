"""The search: finds, marks and the searched ground."""
