"""What all pictures share, whether or not matplotlib draws them."""

OBSERVED, ESTIMATE, TRUTH, ACCENT = "#8a8a8a", "#0868ac", "#111111", "#d95f02"


def shortened(name: str, most: int = 40) -> str:
    """Keep a user's name on one line, and from crowding out the plot."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= most else name[: most - 1] + "…"
