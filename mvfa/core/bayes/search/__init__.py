"""The search for the blocks, and the starts of a fit. It begins in `structure`."""
