"""How programs on the robot talk to its daemon."""
