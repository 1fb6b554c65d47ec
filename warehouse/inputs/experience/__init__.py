"""The deaths that were observed, to which the models are fitted."""
