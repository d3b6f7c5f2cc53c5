"""The places where an estimator can run, as the testbed sees them."""
