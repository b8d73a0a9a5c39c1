"""From a file to results on disk: what the commands do, for one file or for many."""
