/* The memory of Arm's board MPS2 with the image AN386, as QEMU emulates it. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 4M
}

/* The flag -Wl,--defsym=STACK_SIZE=BYTES sets another size. */
PROVIDE(STACK_SIZE = 256K);

ENTRY(reset)

SECTIONS {
    .vectors : { KEEP(*(.vectors)) } > FLASH

    /* The code leaves the first kilobyte free, so that using a null pointer can be a fault. */
    .text ORIGIN(FLASH) + 1K : {
        *(.text .text.*)
        *(.rodata .rodata.*)
        *(.ARM.extab*)
        . = ALIGN(4);
        constructors_start = .;
        KEEP(*(.preinit_array))
        KEEP(*(SORT_BY_INIT_PRIORITY(.init_array.*)))
        KEEP(*(.init_array))
        constructors_end = .;
    } > FLASH

    .ARM.exidx : { *(.ARM.exidx*) } > FLASH

    /* The stack grows down from here, so an overflow leaves the RAM and is a fault at once. */
    .stack (NOLOAD) : {
        stack_bottom = .;
        . += STACK_SIZE;
        . = ALIGN(8);
        stack_top = .;
    } > RAM

    .data : ALIGN(8) {
        data_start = .;
        *(.data .data.*)
    } > RAM AT > FLASH

    /* Sections with other names come here, so the symbols that follow include them. */
    .bss (NOLOAD) : ALIGN(8) {
        bss_start = .;
        *(.bss .bss.* COMMON .noinit .noinit.*)
        . = ALIGN(8);
        heap_start = .;
    } > RAM AT > RAM

    data_in_flash = LOADADDR(.data);
    heap_limit = ORIGIN(RAM) + LENGTH(RAM);
    flash_used = SIZEOF(.vectors) + data_in_flash - ADDR(.text) + bss_start - data_start;

    /DISCARD/ : { *(.fini_array*) }
}
