<?xml version="1.0" encoding="utf-8"?>
<testsuites>
  <testsuite name="sample" tests="2" failures="0" errors="0">
    <testcase classname="sample" name="run" />
    <testcase classname="sample" name="paper.coverage" />
  </testsuite>
</testsuites>
