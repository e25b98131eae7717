"""An exported controller in a bare program for a Cortex-M4, run on QEMU's MPS2 board."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .compiled import WARNINGS, run_tool

_CPU = ("-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os")
# The linker fails if the program does not fit. The test's rows lie beyond that flash.
_MEMORY = """
MEMORY {
    FLASH : ORIGIN = 0, LENGTH = 256000
    ROWS : ORIGIN = 0x100000, LENGTH = 1M
    RAM : ORIGIN = 0x20000000, LENGTH = RAM_BYTES
}
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) *(.ARM.exidx*) . = ALIGN(4); } > FLASH
    .rows : { *(.rows) } > ROWS
    .data : { data_start = .; *(.data*) . = ALIGN(4); data_end = .; } > RAM AT > FLASH
    .bss : { *(.bss*) . = ALIGN(4); bss_end = .; } > RAM
    data_image = LOADADDR(.data);
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
"""
# It prints each action's bits and the status, and at last the bytes of RAM that it touched.
_PROGRAM = """
#include <math.h>
#include <stdint.h>
#include <string.h>
#include "policy.h"
extern uint32_t data_start[], data_end[], data_image[], bss_end[], stack_top[];
__attribute__((section(".rows"))) const float rows[] = {ROWS};
static policy_state state;

static void host(int call, const void *argument) {
    register int r0 __asm__("r0") = call;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t word) {
    char text[10] = "00000000 ";
    for (int i = 7; i >= 0; i--, word >>= 4) text[i] = "0123456789abcdef"[word & 15];
    host(4, text);
}

__attribute__((noinline)) static void run(void) {
    policy_reset(&state, 0);
    for (unsigned i = 0; i < sizeof rows / sizeof *rows; i += POLICY_OBSERVATION_SIZE) {
        float action[POLICY_ACTION_SIZE];
        const int status = policy_step(&state, rows + i, action);
        for (int j = 0; j < POLICY_ACTION_SIZE; j++) {
            uint32_t bits;
            memcpy(&bits, action + j, sizeof bits);
            print(bits);
        }
        print(status);
    }
}

void start(void) {
    volatile uint32_t *word;
    *(volatile uint32_t *)0xE000ED88 |= 15 << 20; /* Turns the FPU on. */
    for (word = data_start; word < data_end; word++) *word = data_image[word - data_start];
    for (; word < bss_end; word++) *word = 0;
    for (; word < stack_top - 16; word++) *word = 0xDEADBEEF;
    run();
    for (word = bss_end; *word == 0xDEADBEEF;) word++;
    print(4 * (stack_top - word + (bss_end - data_start)));
    host(0x18, (void *)0x20026);
}

static void fault(void) { host(0x18, 0); }
__attribute__((section(".vectors"))) const void *const vectors[] = {stack_top, start, fault, fault};
"""


class Run(NamedTuple):
    """Each row's actions and status, and the bytes that the whole program took."""

    actions: NDArray
    statuses: NDArray
    flash: int
    ram: int


def run_on_cortex_m(folder: Path, rows: NDArray, ram: int = 16_000) -> Run:
    """Builds ``policy.c`` in a folder with 256 kB of flash and this much RAM, and gives it rows."""
    spelled = ", ".join(f"{value!r}" for value in np.float32(rows).ravel().tolist())
    spelled = spelled.replace("nan", "NAN").replace("inf", "INFINITY")
    (main := folder / "firmware.c").write_text(_PROGRAM.replace("ROWS", spelled))
    (script := folder / "memory.ld").write_text(_MEMORY.replace("RAM_BYTES", str(ram)))
    code, program = folder / "policy-arm.o", folder / "firmware.elf"
    run_tool("arm-none-eabi-gcc", *_CPU, *WARNINGS, "-c", folder / "policy.c", "-o", code)
    linking = "-nostartfiles", "--specs=nano.specs", "-Wl,--gc-sections", "-T", script
    run_tool("arm-none-eabi-gcc", *_CPU, *linking, main, code, "-lm", "-o", program)
    sections = re.findall(
        r"^\.(?:text|data) +(\d+)", run_tool("arm-none-eabi-size", "-A", program), re.M
    )
    printed = run_tool(
        *("qemu-system-arm", "-machine", "mps2-an386", "-display", "none", "-nic", "none"),
        *("-chardev", "stdio,id=out", "-semihosting-config", "enable=on,chardev=out"),
        *("-kernel", program),
    )
    words = np.array([int(word, 16) for word in printed.split()], np.uint32)
    table = words[:-1].reshape(len(rows), -1)
    return Run(
        table[:, :-1].view(np.float32), table[:, -1], sum(map(int, sections)), int(words[-1])
    )
