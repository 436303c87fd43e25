"""Finds gross entries and noisy samples, before any factor can be spent on them."""
