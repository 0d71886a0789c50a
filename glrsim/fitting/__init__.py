"""Maximises a simulated likelihood and says how far to trust the answer."""
