"""One HTML file about a fit, for a reader who has neither mvfa nor the data."""
