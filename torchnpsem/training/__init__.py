"""Released import paths. The code is in `fitting`, `inference` and `storage`."""
