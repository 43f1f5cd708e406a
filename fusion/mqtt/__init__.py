"""Topics, the publisher with its outbox, the subscriber, and the schemas."""
