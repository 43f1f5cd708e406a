"""Each sensor's lasting errors, estimated from whatever stands still. docs/adjustment.md has the theory."""
