"""A shortcut for frames that come close together: each starts from the fit of the one before."""
