"""The step of a particle filter for any model, with the inputs that a row reveals solved for."""
