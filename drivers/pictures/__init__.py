"""Photos, video, and the files that detectors write about them."""
