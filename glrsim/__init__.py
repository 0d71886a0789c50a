"""glrsim."""
