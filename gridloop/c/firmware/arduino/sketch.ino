// Runs an estimator for gridloop, which reaches it as serial://PORT?baud=$baud
//
// `gridloop firmware` wrote this sketch. The estimator is in src/estimator, and the scenario's
// model and the serial protocol are in src/gridloop. This file only connects them to the board.
#include "gridloop_config.h"
#include "src/gridloop/gridloop_wire.h"

const unsigned long BAUD = $baud;

#ifdef __AVR__
// Nothing stops an AVR's stack from growing into its variables, which would spoil the estimates.
// So a pattern lies just above the variables, unless malloc uses that place.
extern uint8_t __heap_start[];
extern char *__brkval __attribute__((weak));  // it exists only together with malloc
const uint8_t GUARD_SIZE = 24;
const uint8_t GUARD_PATTERN = 0xC5;

void guard_stack() { memset(__heap_start, GUARD_PATTERN, GUARD_SIZE); }

void halt_if_stack_overflowed() {
  if (&__brkval) return;
  for (uint8_t i = 0; i < GUARD_SIZE; i++) {
    if (__heap_start[i] == GUARD_PATTERN) continue;
    Serial.println(F("The stack has overflowed: the estimator needs more RAM."));
    for (;;) continue;
  }
}
#else
void guard_stack() {}
void halt_if_stack_overflowed() {}
#endif

int gl_port_read(void) { return Serial.read(); }

void gl_port_write(const uint8_t *bytes, size_t count) {
  halt_if_stack_overflowed();
  Serial.write(bytes, count);
}

uint32_t gl_port_ticks(void) { return micros(); }

uint32_t gl_port_ticks_per_second(void) { return 1000000UL; }

void setup() {
  guard_stack();
  Serial.begin(BAUD);
  gl_wire_start();
}

// Your own code may run here too, and may print with Serial. Keep it short: Serial holds only 64
// bytes on an Uno, which at 115200 baud arrive in 5 ms.
void loop() { gl_wire_poll(); }
