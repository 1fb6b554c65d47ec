import gc

gc.set_threshold(100_000, 20, 100)  # as the command line does, before the libraries are imported
