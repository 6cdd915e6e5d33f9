"""What every layer needs of JAX: compiled programs, control flow, threads and pytrees."""
