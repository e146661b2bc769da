"""A scan's samples: reading them slice by slice, describing, converting and simulating them."""
