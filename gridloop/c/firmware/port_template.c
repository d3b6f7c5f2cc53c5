/* A template of the port for any chip. Copy it, and fill in the five places that say #error.
 *
 * Build your copy together with gridloop/gridloop_wire.c and the sources in estimator/. Put the
 * folder gridloop/ on the include path. For single precision, define GRIDLOOP_SINGLE for all of
 * these files. The Makefile shows the scenario's precision and flags.
 *
 * SPDX-License-Identifier: BSD-3-Clause
 */
#include "gridloop_wire.h"

/* Sets up the clocks, a timer, and a UART with 8 data bits, no parity and 1 stop bit. Its baud rate
 * is that of the target's address, and 115200 by default. A USB serial port serves as well. */
static void set_up(void) {
#error "Set up the chip."
}

/* Returns the next byte that was received (0 to 255), or -1 at once if there is none.
 *
 * If your main loop does other work for longer than one byte takes on the line, let an interrupt
 * put the bytes into a ring buffer, and take them from there. */
int gl_port_read(void) {
#error "Return a byte from the UART, or -1."
}

/* Sends all these bytes, and may wait for room. Do not turn \n into \r\n. The bytes are valid only
 * during the call, so copy them if DMA sends them later. */
void gl_port_write(const uint8_t *bytes, size_t count) {
#error "Send the bytes."
}

/* Returns a count that rises steadily, and wraps from 2^32 - 1 to 0. It is read before and after
 * each step, and gives the compute time. A cycle counter or a count of microseconds will do. */
uint32_t gl_port_ticks(void) {
#error "Return the timer's count, or 0 if there is no timer."
}

uint32_t gl_port_ticks_per_second(void) {
#error "Return the timer's rate, or 0 if there is no timer."
}

int main(void) {
    set_up();
    gl_wire_start();
    for (;;) {
        /* When this returns false, the chip may sleep until the next byte comes. */
        gl_wire_poll();
    }
}
