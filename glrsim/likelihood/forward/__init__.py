"""The forward algorithm, for a hidden state that takes few values."""
