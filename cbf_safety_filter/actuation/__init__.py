"""What a command will do, and how the arm stops: one class for each command interface."""
