/* What the files of the Cortex-M4 firmware share: registers, and the linker script's symbols.
 *
 * The board is Arm's MPS2 with the image AN386, which QEMU emulates as mps2-an386.
 *
 * SPDX-License-Identifier: BSD-3-Clause
 */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define NO_RETURN __attribute__((noreturn))
#define REGISTER(address) (*(volatile uint32_t *)(address))

/* ---- Any Cortex-M4 ---- */

#define NVIC_ENABLE REGISTER(0xE000E100)
#define NVIC_DISABLE REGISTER(0xE000E180)
#define NVIC_UNPEND REGISTER(0xE000E280)
#define SCB_AIRCR REGISTER(0xE000ED0C)
#define SCB_CCR REGISTER(0xE000ED14)
#define SCB_CFSR REGISTER(0xE000ED28)
#define SCB_MMFAR REGISTER(0xE000ED34)
#define SCB_BFAR REGISTER(0xE000ED38)
#define SCB_CPACR REGISTER(0xE000ED88)
#define MPU_CTRL REGISTER(0xE000ED94)
#define MPU_RBAR REGISTER(0xE000ED9C)
#define MPU_RASR REGISTER(0xE000EDA0)

/* ---- This board ---- */

#define CLOCK_HZ 25000000u
#define COUNTER_100_HZ REGISTER(0x40028014)
#define COUNTER_25_MHZ REGISTER(0x40028018)

typedef struct {
    volatile uint32_t data, state, control, interrupts, divider;
} uart;

#define WIRE_UART ((uart *)0x40004000)    /* frames and estimates */
#define LOG_UART ((uart *)0x40005000)     /* what the estimator prints */
#define MONITOR_UART ((uart *)0x40006000) /* see monitor.c */
enum { WIRE_IRQ = 0, MONITOR_IRQ = 4 };   /* raised by a byte that arrives */

static inline void uart_start(uart *port) {
    port->divider = CLOCK_HZ / 115200;
    port->control = 0xB; /* send, receive, and raise an interrupt for each byte received */
}

static inline bool uart_has_byte(const uart *port) { return port->state & 2; }

static inline void uart_send(uart *port, uint8_t byte) {
    while (port->state & 1) {}
    port->data = byte;
}

/* ---- firmware.ld ---- */

typedef void constructor(void);
extern constructor *const gl_constructors_start[], *const gl_constructors_end[];
extern uint32_t gl_stack_bottom[], gl_stack_top[];
extern uint32_t gl_data_in_flash[], gl_data_start[], gl_bss_start[];
extern char gl_heap_start[], gl_heap_limit[], gl_flash_used[];

/* ---- The other files. The prefix leaves all plain names, even main, to the estimator. ---- */

extern char *gl_heap_peak;

uint32_t gl_stack_used(void);
void gl_serve(void);

void gl_monitor_start(void);
void gl_monitor_poll(void);
NO_RETURN void gl_monitor_exception(const uint32_t *stacked);
NO_RETURN void gl_monitor_abort(const char *cause, const void *caller);
NO_RETURN void gl_monitor_assertion(const char *condition, const char *file, int line);

#ifdef __cplusplus
}
#endif

#endif
