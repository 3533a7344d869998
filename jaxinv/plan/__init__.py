"""From histories to fits, policies, next orders and backtests. It knows no files."""
