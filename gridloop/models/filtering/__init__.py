"""Every model in the form that a textbook filter needs."""
