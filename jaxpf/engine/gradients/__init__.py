"""What makes the filter's derivatives sound. None of it changes a value, or runs unless differentiated."""
