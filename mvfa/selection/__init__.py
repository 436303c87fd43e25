"""The choice of ranks. Internal, except for `mvfa.RankSelection`."""
