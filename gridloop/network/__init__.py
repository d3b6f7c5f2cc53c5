"""Link models and wire protocols."""
