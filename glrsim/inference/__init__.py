"""Maximum likelihood, intervals and checks. They know a model only as a `Likelihood`."""
