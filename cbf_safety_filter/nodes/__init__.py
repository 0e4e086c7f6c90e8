"""The ROS 2 nodes: messages in, arrays out. Elsewhere, only the demo imports ROS.

Each file is an executable, except the two from which users build their own: `filter_node` and
`runtime`. What they share is in `common`.
"""
