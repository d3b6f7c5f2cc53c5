<?xml version="1.0" encoding="utf-8"?>
<testsuites>
  <testsuite name="closed-loop" tests="2" failures="0" errors="0" skipped="0">
    <testcase classname="closed-loop" name="run" />
    <testcase classname="closed-loop" name="control.objectives.voltage.share_outside" />
  </testsuite>
</testsuites>
