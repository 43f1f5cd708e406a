"""From each source's bytes to sightings with the pose of their instant."""
