"""The tuned constants of the smoothers, each with its reason."""

# Shorter blocks are mostly held by their cuts; in longer ones a small cloud degenerates.
SHORTEST_BLOCK, LONGEST_BLOCK = 12, 256
