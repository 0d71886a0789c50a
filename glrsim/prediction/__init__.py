"""What a fitted model says of rows that it has not seen, and of those that it has."""
