"""What solves a batch of lanes, and the rule by which `auto` chooses."""
