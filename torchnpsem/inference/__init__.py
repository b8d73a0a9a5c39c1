"""What parameters say about a series: its hidden state, its future and its likelihood."""
