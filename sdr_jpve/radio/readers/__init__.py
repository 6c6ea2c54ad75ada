"""Reading recordings and sweeps, in whatever form other tools saved them."""
