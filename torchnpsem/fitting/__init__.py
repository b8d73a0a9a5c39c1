"""From a series to its parameters: the start, the choice of model, and stochastic EM."""
