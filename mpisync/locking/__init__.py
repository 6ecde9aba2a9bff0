"""The stable phase-locked state at T = 0, for any geometry and torque. docs/networks.md gives the method."""
