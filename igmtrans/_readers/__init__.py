"""Reading users' files into plain arrays."""
