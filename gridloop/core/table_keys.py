"""The keys that are no options. The command line needs them before it loads any large library."""

ESTIMATOR_KEYS = ("kind", "sensors", "target", "timing", "files", "requires", "enabled")
"""The keys of an estimator's table that are not its options."""
CONTROL_KEYS = ("kind", "estimator", "ideal", "timing", "files", "requires", "enabled")
"""The same for `[control]`."""

DESCRIPTION = "description"
"""Every estimator's table may have this key. One with an option of that name gets it too."""
