/* A microcontroller's end of the serial line to gridloop.
 *
 * Firmware consists of an estimator and perhaps a controller (see gridloop.h), the generated
 * gridloop_model.h, gridloop_wire.c, and a port that defines the four gl_port_ functions below:
 *
 *     int main(void) {
 *         set_up_uart_and_timer();
 *         gl_wire_start();
 *         for (;;) gl_wire_poll();
 *     }
 *
 * Your own code may print text on the same line, except from an interrupt. It goes to the log.
 *
 * SPDX-License-Identifier: BSD-3-Clause
 */
#ifndef GRIDLOOP_WIRE_H
#define GRIDLOOP_WIRE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define GL_WIRE_VERSION 1

/* ---- What the firmware calls ---- */

/* Call this once the port works. It tells gridloop that the chip has started. */
void gl_wire_start(void);

/* Reads the bytes that have come, and answers at most one request, for which it may call the
 * estimator or the controller. It never waits for input. Returns false if there was none, so the
 * chip may sleep. */
bool gl_wire_poll(void);

/* ---- What the port defines ---- */

/* Returns the next byte that was received (0 to 255), or -1 at once if there is none. */
int gl_port_read(void);

/* Sends these bytes unchanged. It may wait until there is room for them. */
void gl_port_write(const uint8_t *bytes, size_t count);

/* Returns a count that rises steadily, and wraps from 2^32 - 1 to 0. */
uint32_t gl_port_ticks(void);

/* Returns the rate of that count, or 0 if there is no timer. */
uint32_t gl_port_ticks_per_second(void);

#ifdef __cplusplus
}
#endif

#endif
