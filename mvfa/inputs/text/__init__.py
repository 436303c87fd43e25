"""From a file to a `Grid` of numbers and words. Nothing here knows what a sample is."""
