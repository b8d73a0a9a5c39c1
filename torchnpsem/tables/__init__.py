"""From cells to series on an even grid: times, sites, codes and steps, for files and frames."""
