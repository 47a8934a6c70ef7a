"""A store-and-forward network that knows nothing about scheduling."""
