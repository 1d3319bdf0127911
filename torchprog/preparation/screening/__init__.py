"""Finding the readings that cannot be true, on plain arrays. No rule depends on a sensor's scale."""
