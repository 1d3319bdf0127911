"""The models, their Lightning modules, and saving and loading."""
