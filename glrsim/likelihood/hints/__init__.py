"""What the form of a model tells a search: bounds, starts, breakpoints and twins."""
