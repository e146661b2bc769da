"""How a scan's terms are learned from its own samples and chosen, and which lines are left out."""
