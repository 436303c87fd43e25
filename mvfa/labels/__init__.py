"""From labelled data to matrices, a design matrix and blocks; and back again. Internal."""
