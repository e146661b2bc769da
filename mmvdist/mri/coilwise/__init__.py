"""The model of Glaubitz and Gelb (2024), in which each coil's image is a vector."""
