"""The one place that joins evidence into objects: tracks, later passes, clicks, shots and other vehicles' finds."""
