"""The grid filter, for one continuous hidden state."""
