"""The parts that the nodes are made of. Nothing here imports from the folder above."""
