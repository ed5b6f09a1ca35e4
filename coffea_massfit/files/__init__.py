"""Files, here or at an address: finding, reading and writing them."""
