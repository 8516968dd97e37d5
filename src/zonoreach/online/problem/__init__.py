"""What is asked of a plan: by the actuators, by the limits, and after its end."""
