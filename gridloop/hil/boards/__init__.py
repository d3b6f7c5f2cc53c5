"""Linux boards reached over SSH: remembering, preparing and checking them."""
