"""From a camera's points to a tree of balls that the barriers can search."""
