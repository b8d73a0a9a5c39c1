"""What the experiments share: options, finished runs, data and scores."""
