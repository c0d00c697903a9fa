"""The filter's step and its derivatives. Every method that filters is built on them."""
