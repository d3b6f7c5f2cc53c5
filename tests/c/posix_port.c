/* A port for this computer: the line is standard input and output. */
#define _POSIX_C_SOURCE 200809L

#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "gridloop_wire.h"

static bool has_input(int milliseconds) {
    struct pollfd input = {STDIN_FILENO, POLLIN, 0};
    return poll(&input, 1, milliseconds) > 0;
}

int gl_port_read(void) {
    static uint8_t received[4096];
    static ssize_t count, position;
    if (position == count) {
        if (!has_input(0)) return -1;
        position = 0;
        count = read(STDIN_FILENO, received, sizeof received);
        if (count <= 0) exit(0);
    }
    return received[position++];
}

/* It shares the buffer of printf, so that text and packets keep their order. */
void gl_port_write(const uint8_t *bytes, size_t count) { fwrite(bytes, 1, count, stdout); }

uint32_t gl_port_ticks(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint32_t)((uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000);
}

uint32_t gl_port_ticks_per_second(void) { return 1000000; }

int main(void) {
    gl_wire_start();
    for (;;) {
        fflush(stdout);
        if (!gl_wire_poll()) has_input(-1);
    }
}
