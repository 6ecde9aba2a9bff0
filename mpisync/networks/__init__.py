"""Networks: from what was read to a normalised graph, its stiffness, its locked state and its events."""
