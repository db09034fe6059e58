/* Places the shared library's code by its mangled names. What matches nothing stays in .text. */
SECTIONS {
    /* What every process runs, on as few pages as may be. */
    .text.startup : {
        *(.text.*5rsync3ffi7startup* .text.*5rsync7binding* .text.*5rsync7options* .text.*5rsync3sys3elf*)
        *(.text.*5rsync3sys4next* .text.*5rsync3sys4fork* .text.*5rsync3sys10protection*)
    }
    /* An uncontended call is a dozen instructions, and runs fastest if they start a cache line. */
    .text.hot : SUBALIGN(64) {
        *(.text.pthread_* .text.sem_* .text.mtx_* .text.cnd_* .text.call_once .text.syscall .text.fcntl* .text.rsync_*)
        *(.text.*5rsync4sync* .text.*5rsync4wait* .text.unlikely.*5rsync4sync*)
    }
} INSERT BEFORE .text;
