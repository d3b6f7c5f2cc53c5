"""The built-in controllers. Like estimators they run on targets, and know only a model."""
