"""Permutation tests and the bootstrap. Internal, except for the two result classes."""
