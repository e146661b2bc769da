"""From the echoes of a result to maps of tissue properties, with their error bars."""
