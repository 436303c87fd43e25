"""The passes of maximum likelihood, which reduce the views to what EM needs."""
