"""The evolution in time at N = ∞."""
