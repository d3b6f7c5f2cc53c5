/* The memory of Arm's board MPS2 with the image AN386, as QEMU emulates it. */
MEMORY {
    /* The first kilobyte holds nothing else, so that using a null pointer can be a fault. */
    VECTORS (r) : ORIGIN = 0x00000000, LENGTH = 1K
    FLASH (rx) : ORIGIN = 0x00000400, LENGTH = 4M - 1K
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 4M
}

/* The flag -Wl,--defsym=STACK_SIZE=BYTES sets another size. */
PROVIDE(STACK_SIZE = 256K);

ENTRY(gl_reset)

SECTIONS {
    /DISCARD/ : { *(.fini_array*) }

    .vectors : { KEEP(*(.vectors)) } > VECTORS

    .constructors : {
        gl_constructors_start = .;
        KEEP(*(.preinit_array))
        KEEP(*(SORT_BY_INIT_PRIORITY(.init_array.*)))
        KEEP(*(.init_array))
        gl_constructors_end = .;
    } > FLASH

    /* The C++ library needs these bounds wherever it can throw, as in std::array::at. */
    .ARM.exidx : {
        __exidx_start = .;
        *(.ARM.exidx*)
        __exidx_end = .;
    } > FLASH

    /* Sections are chosen by their flags, so that those with names of your own are counted too. */
    .text : {
        INPUT_SECTION_FLAGS(SHF_ALLOC & !SHF_WRITE) *(*)
        . = ALIGN(8);
    } > FLASH

    /* The stack grows down to the start of the RAM, so an overflow is a fault at once. */
    .stack (NOLOAD) : {
        gl_stack_bottom = .;
        . += STACK_SIZE;
        . = ALIGN(8);
        gl_stack_top = .;
    } > RAM

    .bss (NOLOAD) : {
        gl_bss_start = .;
        *(.bss .bss.* COMMON .noinit .noinit.*)
        . = ALIGN(8);
    } > RAM

    .data : {
        gl_data_start = .;
        INPUT_SECTION_FLAGS(SHF_ALLOC & SHF_WRITE) *(*)
        . = ALIGN(8);
        gl_heap_start = .;
    } > RAM AT > FLASH

    gl_data_in_flash = LOADADDR(.data);
    gl_heap_limit = ORIGIN(RAM) + LENGTH(RAM);
    gl_flash_used = SIZEOF(.vectors) + gl_data_in_flash + SIZEOF(.data) - ORIGIN(FLASH);
}
