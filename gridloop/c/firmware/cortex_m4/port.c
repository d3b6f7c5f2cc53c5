/* The wire library's port for the board MPS2. For another chip, start from port_template.c.
 *
 * SPDX-License-Identifier: BSD-3-Clause
 */
#include "board.h"
#include "gridloop_wire.h"

int gl_port_read(void) { return uart_has_byte(WIRE_UART) ? (uint8_t)WIRE_UART->data : -1; }

void gl_port_write(const uint8_t *bytes, size_t count) {
    while (count--) uart_send(WIRE_UART, *bytes++);
}

uint32_t gl_port_ticks(void) { return COUNTER_25_MHZ; }

uint32_t gl_port_ticks_per_second(void) { return CLOCK_HZ; }

/* The wire's interrupt is enabled only here, so it can never add instructions to a step. */
static void sleep_until_input(void) {
    NVIC_ENABLE = 1u << WIRE_IRQ;
    WIRE_UART->interrupts = 2;
    NVIC_UNPEND = 1u << WIRE_IRQ;
    if (!uart_has_byte(WIRE_UART)) __asm__ volatile("wfi");
    NVIC_DISABLE = 1u << WIRE_IRQ;
}

void gl_serve(void) {
    uart_start(WIRE_UART);
    gl_wire_start();
    for (;;) {
        while (gl_wire_poll()) {}
        gl_monitor_poll();
        sleep_until_input();
    }
}
