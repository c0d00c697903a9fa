"""What serves JAX and knows no statistics: staging, batching, devices, and checks of arguments."""
