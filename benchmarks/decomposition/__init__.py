"""Finding sources."""
