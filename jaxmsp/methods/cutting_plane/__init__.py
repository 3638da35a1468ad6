"""SDDP and its relatives, which bound the cost-to-go from below by cuts."""
