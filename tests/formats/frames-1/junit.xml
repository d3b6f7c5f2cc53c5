<?xml version="1.0" encoding="utf-8"?>
<testsuites>
  <testsuite name="sample" tests="2" failures="0" errors="0" skipped="1">
    <testcase classname="sample" name="run" />
    <testcase classname="sample" name="expectations">
      <skipped message="Nothing was checked, since the run has no expectations." />
    </testcase>
    <system-out>'raw': 2 of 6 steps partial, first at 0 s: NaN or infinite for u_rms
'raw' had given no estimate of u_rms when scoring began at 0 s, so those errors are undefined. Set a longer `warmup`.
'again': 2 of 6 steps partial, first at 0 s: NaN or infinite for u_rms
'again' had given no estimate of u_rms when scoring began at 0 s, so those errors are undefined. Set a longer `warmup`.
'raw' covered under 90 % of the steps (only 66 %); has errors that are undefined (it had no estimate of u_rms when the warm-up ended).
'again' covered under 90 % of the steps (only 66 %); has errors that are undefined (it had no estimate of u_rms when the warm-up ended).</system-out>
  </testsuite>
</testsuites>
