"""What a grid's model and signals say about its network diagram."""
