"""Running on a vehicle or at the base: links in, outputs out, and health."""
