"""A recursion whose start is random, and is integrated out."""
