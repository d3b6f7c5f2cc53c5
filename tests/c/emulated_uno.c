/* An Arduino Uno under libsimavr, with its serial port on a pty.
 *
 *     emulated_uno FIRMWARE.elf
 *
 * It prints the pty's path. Like a real Uno, it resets whenever the port is opened, and then spends
 * a moment in its bootloader, where it is silent and loses all input. When its standard input ends,
 * it prints the most bytes of stack that were in use.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <termios.h>
#include <unistd.h>

#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

enum { HERTZ = 16000000, SLICE = HERTZ / 1000, BOOTLOADER_US = 500000 };
enum { OUT_SPH = 0xBE0E, OUT_SPL = 0xBE0D, OUT_MASK = 0xFE0F }; /* the instructions' codes */

static int pty;
static bool uart_has_room;
static int lowest_stack_pointer = 0xFFFF;

static void on_output(avr_irq_t *irq, uint32_t value, void *context) {
    (void)irq, (void)context;
    uint8_t byte = (uint8_t)value;
    if (write(pty, &byte, 1) < 0) return; /* as on a real line, nobody need listen */
}

static void on_flow(avr_irq_t *irq, uint32_t value, void *has_room) {
    (void)irq;
    if (value) uart_has_room = has_room != NULL;
}

static void quiet(avr_t *avr, const int level, const char *format, va_list arguments) {
    (void)avr;
    if (level <= LOG_ERROR) vfprintf(stderr, format, arguments);
}

static short events_of(int file, int milliseconds) {
    struct pollfd wanted = {file, POLLIN, 0};
    poll(&wanted, 1, milliseconds);
    return wanted.revents;
}

static avr_irq_t *uart(avr_t *avr, int line) {
    return avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), line);
}

static void reset(avr_t *avr) {
    uint32_t flags = 0; /* no sleeping, and no copy of the output on the console */
    uint8_t lost;
    usleep(BOOTLOADER_US);
    while (read(pty, &lost, 1) == 1) continue;
    avr_reset(avr);
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    uart_has_room = false;
}

static void run_a_millisecond(avr_t *avr) {
    static bool is_half_written; /* the stack pointer is set in two instructions */
    uint8_t byte;
    while (uart_has_room && read(pty, &byte, 1) == 1) avr_raise_irq(uart(avr, UART_IRQ_INPUT), byte);
    for (avr_cycle_count_t end = avr->cycle + SLICE; avr->cycle < end;) {
        int code = (avr->flash[avr->pc] | avr->flash[avr->pc + 1] << 8) & OUT_MASK;
        if (code == OUT_SPH || code == OUT_SPL) is_half_written = code == OUT_SPH;
        int state = avr_run(avr);
        if (state == cpu_Crashed || state == cpu_Done) exit(1);
        int pointer = avr->data[R_SPL] | avr->data[R_SPH] << 8;
        if (!is_half_written && pointer < lowest_stack_pointer) lowest_stack_pointer = pointer;
    }
}

int main(int argc, char **argv) {
    static elf_firmware_t firmware;
    avr_global_logger_set(quiet);
    if (argc != 2 || elf_read_firmware(argv[1], &firmware)) return 2;
    avr_t *avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    firmware.frequency = HERTZ;
    avr_load_firmware(avr, &firmware);
    avr_irq_register_notify(uart(avr, UART_IRQ_OUTPUT), on_output, NULL);
    avr_irq_register_notify(uart(avr, UART_IRQ_OUT_XON), on_flow, &uart_has_room);
    avr_irq_register_notify(uart(avr, UART_IRQ_OUT_XOFF), on_flow, NULL);

    struct termios settings;
    pty = posix_openpt(O_RDWR | O_NOCTTY | O_NONBLOCK);
    if (pty < 0 || grantpt(pty) || unlockpt(pty) || tcgetattr(pty, &settings)) return 2;
    cfmakeraw(&settings);
    tcsetattr(pty, TCSANOW, &settings);
    close(open(ptsname(pty), O_RDWR | O_NOCTTY)); /* from now on, POLLHUP means that it is closed */
    printf("port %s\n", ptsname(pty));
    fflush(stdout);

    bool is_open = false;
    while (!events_of(STDIN_FILENO, is_open ? 0 : 10)) {
        bool was_open = is_open;
        is_open = !(events_of(pty, 0) & POLLHUP);
        if (is_open && !was_open) reset(avr);
        if (is_open) run_a_millisecond(avr);
    }
    printf("stack %d\n", avr->ramend - lowest_stack_pointer);
    return 0;
}
