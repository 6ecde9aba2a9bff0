"""What is simulated, as frozen data: the settings, the equation, the torque, the schedule and the step."""
