"""The robot as its URDF describes it: joints, dynamics and collision shapes."""
