"""One module for each method of ``ds.sifa``, over one checked `Study`. Internal."""
