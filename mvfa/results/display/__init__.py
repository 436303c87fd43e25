"""A result as text, as HTML, and as what the pictures need."""
