"""The Kalman filter, for a model that is linear in normal inputs."""
