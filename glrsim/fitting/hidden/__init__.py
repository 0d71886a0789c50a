"""Maximum likelihood on a particle filter."""
