"""What is known of a problem's noise, and how the rest is learned."""
