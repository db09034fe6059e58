/* Runs a block's copy on the real processor, with a simulated core's registers. */
        .intel_syntax noprefix

        .set FLAGS, 17 * 8
        .set VECTORS, 192
        .set VECTOR_STATE, 0xe6 /* SSE, AVX and AVX-512 */

        .macro each_but_rax action
        .set slot, 8
        .irp register, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15
        \action \register
        .set slot, slot + 8
        .endr
        .endm

        .macro load register
        mov \register, [rax + slot]
        .endm

        .macro save register
        mov [rax + slot], \register
        .endm

        .text
        .globl native_run, native_run_with_vectors, native_return

native_run:
        .irp register, rbx, rbp, r12, r13, r14, r15
        push \register
        .endr
        mov [rip + host_stack], rsp
        mov [rip + registers], rdi
        mov [rip + code], rsi
        /* Quicker than popf. The addition overflows if the saved overflow flag is 1. */
        mov eax, [rdi + FLAGS]
        add al, 0x7f
        sahf
        mov rax, rdi
        each_but_rax load
        mov rax, [rax]
        jmp [rip + code]

/* Every copy ends by jumping here. */
native_return:
        mov [rip + native_spill], rax
        mov rax, [rip + registers]
        each_but_rax save
        mov rdi, rax
        lahf
        seto al
        mov [rdi + FLAGS], eax
        mov rax, [rip + native_spill]
        mov [rdi], rax
        mov rsp, [rip + host_stack]
        .irp register, r15, r14, r13, r12, rbp, rbx
        pop \register
        .endr
        ret

native_run_with_vectors:
        mov eax, VECTOR_STATE
        xor edx, edx
        xrstor [rdi + VECTORS]
        call native_run
        mov eax, VECTOR_STATE
        xor edx, edx
        xsave [rdi + VECTORS]
        ret

        .bss
        .balign 8
        .globl native_address, native_spill, native_branch_taken
native_address: .zero 8
native_spill: .zero 8
host_stack: .zero 8
registers: .zero 8
code: .zero 8
native_branch_taken: .zero 1

        .section .note.GNU-stack, "", @progbits
