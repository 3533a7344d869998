"""Users' own sales files: reading them, and planning from them."""
