"""One file or folder a model, beside their base classes and saving."""
