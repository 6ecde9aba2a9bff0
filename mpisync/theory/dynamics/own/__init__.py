"""The Kramers equations of populations with their own torques, in the units of the run."""
