"""The one EM: sweeps, the loop, starts and `fit`."""
