"""A file's contents as lines of text, however it was packed or encoded."""
