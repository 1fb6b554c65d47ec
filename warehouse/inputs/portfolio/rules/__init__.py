"""The row rules of the portfolio's schema."""
