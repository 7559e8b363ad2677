"""The stored format, and who owns a key."""
