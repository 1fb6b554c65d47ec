"""What a product pays: its grammar, its streams of payments and their increases."""
