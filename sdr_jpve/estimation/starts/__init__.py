"""Where a fit starts: a search, the previous frame, or the paper's tensor method."""
