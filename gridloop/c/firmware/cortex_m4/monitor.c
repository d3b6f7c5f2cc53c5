/* Tells the target qemu://cortex-m4 what each step cost, and why the firmware has stopped.
 *
 * It sends lines on a UART of its own, each a word and then numbers in hexadecimal:
 *
 *     start FLASH RAM                      the bytes that the linker has placed
 *     step SEQUENCE TICKS COARSE EMPTY     see `timed`; EMPTY is the TICKS of one instruction
 *     memory HEAP STACK                    the most bytes used so far
 *     exception NUMBER CFSR ADDRESS PC SPARE    SPARE is the bytes left on the stack, or negative
 *     abort CALLER TEXT
 *     assertion LINE TEXT
 *
 * A byte from the testbed asks for `memory`. Within the estimator, it causes an `exception`.
 * The linker's option --wrap puts this file between the wire library and the estimator.
 *
 * SPDX-License-Identifier: BSD-3-Clause
 */
#include "board.h"
#include "gridloop.h"

#define JOIN(prefix, name) prefix##name
#define WRAPPER(name) JOIN(__wrap_, name)
#define WRAPPED(name) JOIN(__real_, name)

typedef void step_function(const gl_frame *frame, gl_estimate *estimate);

step_function WRAPPED(gl_step);
const char *WRAPPED(gl_init)(const gl_setup *setup, gl_declaration *declaration);

static void send_text(const char *text) {
    while (*text) uart_send(MONITOR_UART, (uint8_t)*text++);
}

static void send_number(uint32_t number) {
    int shift = 28;
    while (shift && !(number >> shift)) shift -= 4;
    send_text(" ");
    for (; shift >= 0; shift -= 4) {
        uart_send(MONITOR_UART, (uint8_t)"0123456789abcdef"[number >> shift & 15]);
    }
}

void gl_monitor_start(void) {
    uart_start(LOG_UART);
    uart_start(MONITOR_UART);
    NVIC_ENABLE = 1u << MONITOR_IRQ;
    send_text("start");
    send_number((uint32_t)gl_flash_used);
    send_number((uint32_t)gl_heap_start - (uint32_t)gl_bss_start);
    send_text("\n");
}

void gl_monitor_poll(void) {
    if (!uart_has_byte(MONITOR_UART)) return;
    MONITOR_UART->interrupts = 2;
    NVIC_UNPEND = 1u << MONITOR_IRQ;
    (void)MONITOR_UART->data;
    send_text("memory");
    send_number((uint32_t)(gl_heap_peak - gl_heap_start));
    send_number(gl_stack_used());
    send_text("\n");
}

/* ---- Counting. With -icount, QEMU's clocks advance by a fixed time for each instruction. ---- */

typedef struct {
    uint32_t ticks;  /* of 25 MHz, modulo 2^32 */
    uint32_t coarse; /* of 100 Hz, which tell how often the ticks have wrapped */
} duration;

/* There is only one copy of this code, so its own instructions are the same for any step. */
__attribute__((noipa)) static void timed(
    const gl_frame *frame, gl_estimate *estimate, step_function *step, duration *taken) {
    uint32_t coarse = COUNTER_100_HZ;
    uint32_t ticks = COUNTER_25_MHZ;
    step(frame, estimate);
    taken->ticks = COUNTER_25_MHZ - ticks;
    taken->coarse = COUNTER_100_HZ - coarse;
}

__attribute__((naked)) static void one_instruction(
    __attribute__((unused)) const gl_frame *frame, __attribute__((unused)) gl_estimate *estimate) {
    __asm__("bx lr");
}

void WRAPPER(gl_step)(const gl_frame *frame, gl_estimate *estimate) {
    duration empty, taken;
    timed(frame, estimate, one_instruction, &empty);
    __asm__ volatile("cpsie i" ::: "memory");
    timed(frame, estimate, WRAPPED(gl_step), &taken);
    __asm__ volatile("cpsid i" ::: "memory");
    send_text("step");
    send_number(frame->sequence);
    send_number(taken.ticks);
    send_number(taken.coarse);
    send_number(empty.ticks);
    send_text("\n");
}

const char *WRAPPER(gl_init)(const gl_setup *setup, gl_declaration *declaration) {
    __asm__ volatile("cpsie i" ::: "memory");
    const char *problem = WRAPPED(gl_init)(setup, declaration);
    __asm__ volatile("cpsid i" ::: "memory");
    return problem;
}

/* The testbed can stop a controller too. Its instructions belong to no step of the estimator. */
#ifdef GL_MONITOR_CONTROLLER
const char *WRAPPED(gl_control_init)(const gl_setup *, const gl_plant *, gl_control_declaration *);
void WRAPPED(gl_control_step)(const gl_control_frame *frame, gl_command *command);

const char *WRAPPER(gl_control_init)(
    const gl_setup *setup, const gl_plant *plant, gl_control_declaration *declaration) {
    __asm__ volatile("cpsie i" ::: "memory");
    const char *problem = WRAPPED(gl_control_init)(setup, plant, declaration);
    __asm__ volatile("cpsid i" ::: "memory");
    return problem;
}

void WRAPPER(gl_control_step)(const gl_control_frame *frame, gl_command *command) {
    __asm__ volatile("cpsie i" ::: "memory");
    WRAPPED(gl_control_step)(frame, command);
    __asm__ volatile("cpsid i" ::: "memory");
}
#endif

/* ---- Stopping ---- */

/* Ends the line and resets the chip. With -no-reboot, that ends QEMU. */
NO_RETURN static void stop(void) {
    send_text("\n");
    SCB_AIRCR = 0x05FA0004;
    for (;;) __asm__ volatile("wfi");
}

void gl_monitor_exception(const uint32_t *stacked) {
    uint32_t number;
    __asm__ volatile("mrs %0, ipsr" : "=r"(number));
    uint32_t status = SCB_CFSR;
    uint32_t address = status & 0x80 ? SCB_MMFAR : SCB_BFAR;
    bool is_on_stack = stacked >= gl_stack_bottom && stacked < gl_stack_top;
    uint32_t pc = is_on_stack ? stacked[6] : 0;
    send_text("\nexception");
    send_number(number);
    send_number(status);
    send_number(address);
    send_number(pc);
    send_number((uint32_t)stacked - (uint32_t)gl_stack_bottom);
    stop();
}

void gl_monitor_abort(const char *cause, const void *caller) {
    send_text("abort");
    send_number((uint32_t)caller);
    send_text(" ");
    send_text(cause);
    stop();
}

void gl_monitor_assertion(const char *condition, const char *file, int line) {
    send_text("assertion");
    send_number((uint32_t)line);
    send_text(" ");
    send_text(file);
    send_text("\t");
    send_text(condition);
    stop();
}
