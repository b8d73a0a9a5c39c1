"""Files to tables and back. Nothing here imports torch, so `inspect` answers quickly."""
