"""Models: each gives the probabilities of its states and transitions."""
