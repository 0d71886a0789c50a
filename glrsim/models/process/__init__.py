"""Models in the expression language: how they are read, and what one step does."""
