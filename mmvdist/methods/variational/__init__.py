"""The variational double loop of Seeger and Nickisch (2011)."""
