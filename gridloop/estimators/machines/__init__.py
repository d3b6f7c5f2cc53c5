"""Dynamic state estimators of synchronous machines, from the PMUs at their terminals."""
