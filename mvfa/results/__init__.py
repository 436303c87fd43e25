"""The result classes, what they compute, and their fields in an archive."""
