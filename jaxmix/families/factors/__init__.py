"""Normal components whose covariance is a few factors plus noise."""
