"""The distributions that an input or a clock may have."""
