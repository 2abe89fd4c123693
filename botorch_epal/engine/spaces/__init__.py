"""How each kind of design space is sampled and split into cells."""
