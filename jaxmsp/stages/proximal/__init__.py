"""A stage's LP with a proximal term on its outgoing state."""
