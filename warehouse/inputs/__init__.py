"""Each kind of input: its columns and the rules that its rows must meet."""
