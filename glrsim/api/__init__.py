"""The Python interface. The public names are those that `glrsim` itself exports."""
