"""The law of any model's measure, from sorted samples or from exact probabilities."""
