"""Forward and backward passes over the stages, which the methods are made of."""
