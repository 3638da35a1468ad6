"""What a problem is: its graph, the program of each node, and its noise."""
