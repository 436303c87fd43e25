"""The work behind each method of ``ds.sifa``, one file for each."""
