"""What the user's files say: formats and dialects, records cut into lives, and warnings. It gives plain arrays."""
