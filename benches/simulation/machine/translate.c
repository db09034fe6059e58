/* Cuts machine code into blocks. Ordinary instructions are copied and run on the real processor, so
 * none needs emulating. Jumps, clocks and system calls are left to the machine. */
#include "parts.h"

#include <Zydis/Zydis.h>
#include <elf.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>

enum { MAX_BLOCKS = 1 << 15, BUCKETS = 1 << 12, PAGE = 4096, CODE_SIZE = 1 << 21 };

struct instruction {
    uintptr_t address;
    ZydisDecodedInstruction info;
    ZydisDecodedOperand operands[ZYDIS_MAX_OPERAND_COUNT];
    const ZydisDecodedOperand *memory; /* the explicit memory operand, if any */
};

static struct block blocks[MAX_BLOCKS];
static size_t block_count;
static struct block *buckets[BUCKETS];

/* Inside the program, so that a 32-bit offset reaches native.S. */
static _Alignas(PAGE) uint8_t code[CODE_SIZE];
static uint8_t *code_end = code;

static __attribute__((noreturn)) void refuse(const struct instruction *instruction)
{
    die("cannot simulate the instruction %s at %#lx",
        ZydisMnemonicGetString(instruction->info.mnemonic), instruction->address);
}

static void emit(const void *bytes, size_t length)
{
    if (code_end == code && mprotect(code, CODE_SIZE, PROT_READ | PROT_WRITE | PROT_EXEC) != 0)
        die("cannot make memory executable: %m");
    if (code_end + length > code + CODE_SIZE)
        die("too much code to simulate");
    code_end = mempcpy(code_end, bytes, length);
}

#define EMIT(...) emit((uint8_t[]){__VA_ARGS__}, sizeof((uint8_t[]){__VA_ARGS__}))

static void emit_offset_to(const void *target)
{
    int32_t offset = (int32_t)((intptr_t)target - (intptr_t)(code_end + sizeof offset));
    emit(&offset, sizeof offset);
}

enum move { STORE = 0x89, LOAD = 0x8b };

static void emit_move(enum move move, int low_register, uint64_t *variable)
{
    EMIT(0x48, move, low_register << 3 | 5);
    emit_offset_to(variable);
}

static void emit_constant(int number, uint64_t value)
{
    EMIT(0x48 | number >> 3, 0xb8 | (number & 7));
    emit(&value, sizeof value);
}

static uint8_t number_of(ZydisRegister name)
{
    name = ZydisRegisterGetLargestEnclosing(ZYDIS_MACHINE_MODE_LONG_64, name);
    bool is_general = name >= ZYDIS_REGISTER_RAX && name <= ZYDIS_REGISTER_R15;
    return is_general ? name - ZYDIS_REGISTER_RAX : NO_REGISTER;
}

static void decode(uintptr_t address, struct instruction *instruction)
{
    ZydisDecoder decoder;
    ZydisDecoderInit(&decoder, ZYDIS_MACHINE_MODE_LONG_64, ZYDIS_STACK_WIDTH_64);
    if (!ZYAN_SUCCESS(ZydisDecoderDecodeFull(&decoder, (void *)address, ZYDIS_MAX_INSTRUCTION_LENGTH,
                                             &instruction->info, instruction->operands)))
        die("no instruction at %#lx", address);
    instruction->address = address;
    instruction->memory = NULL;
    for (int i = 0; i < instruction->info.operand_count_visible; i++) {
        if (instruction->operands[i].type == ZYDIS_OPERAND_TYPE_MEMORY)
            instruction->memory = &instruction->operands[i];
    }
}

static uint64_t absolute(const struct instruction *instruction, const ZydisDecodedOperand *operand)
{
    ZyanU64 address;
    if (!ZYAN_SUCCESS(ZydisCalcAbsoluteAddress(&instruction->info, operand, instruction->address, &address)))
        refuse(instruction);
    return address;
}

static enum access access_of(const struct instruction *instruction)
{
    switch (instruction->info.mnemonic) {
    case ZYDIS_MNEMONIC_SYSCALL:
        return KERNEL;
    case ZYDIS_MNEMONIC_NOP:
    case ZYDIS_MNEMONIC_LEA:
        return NO_ACCESS;
    case ZYDIS_MNEMONIC_PREFETCHW:
        return PREFETCH_FOR_WRITE;
    default:
        if (instruction->memory == NULL)
            return NO_ACCESS;
        if (instruction->info.attributes & ZYDIS_ATTRIB_HAS_LOCK ||
            instruction->info.mnemonic == ZYDIS_MNEMONIC_XCHG)
            return ATOMIC;
        return instruction->memory->actions & ZYDIS_OPERAND_ACTION_MASK_WRITE ? WRITE : READ;
    }
}

static struct operand operand_of(const struct instruction *instruction)
{
    const ZydisDecodedOperandMem *memory = &instruction->memory->mem;
    if (instruction->info.address_width != 64 || memory->type != ZYDIS_MEMOP_TYPE_MEM ||
        memory->segment == ZYDIS_REGISTER_GS)
        refuse(instruction);
    bool is_relative = memory->base == ZYDIS_REGISTER_RIP;
    return (struct operand){
        .displacement = is_relative ? absolute(instruction, instruction->memory) : (uint64_t)memory->disp.value,
        .base = number_of(memory->base),
        .index = number_of(memory->index),
        .scale = memory->scale,
        .is_thread_local = memory->segment == ZYDIS_REGISTER_FS,
    };
}

static bool uses_vectors(const struct instruction *instruction)
{
    for (int i = 0; i < instruction->info.operand_count; i++) {
        const ZydisDecodedOperand *operand = &instruction->operands[i];
        if (operand->type == ZYDIS_OPERAND_TYPE_REGISTER && number_of(operand->reg.value) == NO_REGISTER &&
            ZydisRegisterGetClass(operand->reg.value) != ZYDIS_REGCLASS_FLAGS)
            return true;
    }
    return instruction->info.encoding != ZYDIS_INSTRUCTION_ENCODING_LEGACY;
}

/* One of those that need no prefix, since some instructions cannot take one. */
static int unused_register(const struct instruction *instruction)
{
    unsigned used = 1 << RSP;
    for (int i = 0; i < instruction->info.operand_count; i++) {
        if (instruction->operands[i].type == ZYDIS_OPERAND_TYPE_REGISTER)
            used |= 1u << number_of(instruction->operands[i].reg.value);
    }
    return __builtin_ctz(~used);
}

/* A copy has another address and runs on another thread, so an operand relative to either is
 * replaced by the address that the machine has worked out. */
static void emit_with_machine_address(const struct instruction *instruction)
{
    ZydisEncoderRequest request;
    if (!ZYAN_SUCCESS(ZydisEncoderDecodedInstructionToEncoderRequest(
            &instruction->info, instruction->operands, instruction->info.operand_count_visible, &request)))
        refuse(instruction);
    int scratch = unused_register(instruction);
    ZydisEncoderOperand *operand = &request.operands[instruction->memory - instruction->operands];
    operand->mem = (struct ZydisEncoderOperandMem_){.base = ZYDIS_REGISTER_RAX + scratch, .size = operand->mem.size};
    request.prefixes &= ~ZYDIS_ATTRIB_HAS_SEGMENT_FS;
    uint8_t bytes[ZYDIS_MAX_INSTRUCTION_LENGTH];
    ZyanUSize length = sizeof bytes;
    if (!ZYAN_SUCCESS(ZydisEncoderEncodeInstruction(&request, bytes, &length)))
        refuse(instruction);
    emit_move(STORE, scratch, &native_spill);
    emit_move(LOAD, scratch, &native_address);
    emit(bytes, length);
    emit_move(LOAD, scratch, &native_spill);
}

static void copy(struct block *block, const struct instruction *instruction)
{
    const ZydisDecodedOperand *memory = instruction->memory;
    block->uses_vectors |= uses_vectors(instruction);
    if (memory == NULL || (memory->mem.base != ZYDIS_REGISTER_RIP && memory->mem.segment != ZYDIS_REGISTER_FS))
        emit((void *)instruction->address, instruction->info.length);
    else if (instruction->info.mnemonic != ZYDIS_MNEMONIC_LEA)
        emit_with_machine_address(instruction);
    else if (instruction->info.operand_width == 64)
        emit_constant(number_of(instruction->operands[0].reg.value), absolute(instruction, memory));
    else
        emit_constant(number_of(instruction->operands[0].reg.value), (uint32_t)absolute(instruction, memory));
}

static void set_destination(struct block *block, const struct instruction *instruction)
{
    const ZydisDecodedOperand *operand = &instruction->operands[0];
    if (operand->type == ZYDIS_OPERAND_TYPE_MEMORY) {
        block->destination = TO_MEMORY;
    } else if (operand->type == ZYDIS_OPERAND_TYPE_REGISTER) {
        block->destination = TO_REGISTER;
        block->target_register = number_of(operand->reg.value);
    } else {
        block->target = absolute(instruction, operand);
    }
}

/* Becomes the setcc with the same condition. */
static void emit_branch_condition(const struct instruction *instruction)
{
    int family = instruction->info.opcode & 0xf0;
    if (family != 0x70 && family != 0x80)
        refuse(instruction);
    EMIT(0x0f, 0x90 | (instruction->info.opcode & 0x0f), 5);
    emit_offset_to(&native_branch_taken);
}

/* Returns FALL_THROUGH if the block can go on. */
static enum ending append(struct block *block, const struct instruction *instruction)
{
    block->time += cost(COST_INSTRUCTION);
    if (instruction->info.meta.category == ZYDIS_CATEGORY_COND_BR) {
        emit_branch_condition(instruction);
        set_destination(block, instruction);
        return BRANCH;
    }
    switch (instruction->info.mnemonic) {
    case ZYDIS_MNEMONIC_JMP:
        set_destination(block, instruction);
        return JUMP;
    case ZYDIS_MNEMONIC_CALL:
        set_destination(block, instruction);
        return CALL;
    case ZYDIS_MNEMONIC_RET:
        return RETURN;
    case ZYDIS_MNEMONIC_SYSCALL:
        return ENTER_KERNEL;
    case ZYDIS_MNEMONIC_RDTSC:
        return READ_COUNTER;
    case ZYDIS_MNEMONIC_RDTSCP:
        return READ_COUNTER_AND_CORE;
    case ZYDIS_MNEMONIC_PAUSE:
        block->time += cost(COST_PAUSE);
        break;
    case ZYDIS_MNEMONIC_MFENCE:
        block->time += cost(COST_ATOMIC);
        break;
    case ZYDIS_MNEMONIC_NOP:
    case ZYDIS_MNEMONIC_ENDBR64:
    case ZYDIS_MNEMONIC_PREFETCHW:
        break;
    /* The real processor's answer would differ from run to run. */
    case ZYDIS_MNEMONIC_RDPID:
    case ZYDIS_MNEMONIC_RDRAND:
    case ZYDIS_MNEMONIC_RDSEED:
    case ZYDIS_MNEMONIC_RDFSBASE:
        refuse(instruction);
    default:
        copy(block, instruction);
    }
    return FALL_THROUGH;
}

static struct block *new_block(uintptr_t address)
{
    if (block_count == MAX_BLOCKS)
        die("too much code to simulate");
    struct block *block = &blocks[block_count++];
    block->site.address = block->end = address;
    return block;
}

static void set_access(struct block *block, enum access access)
{
    static const char *const actions[] = {
        [NO_ACCESS] = "none", [READ] = "read", [WRITE] = "write", [ATOMIC] = "atomic",
        [PREFETCH_FOR_WRITE] = "prefetchw", [KERNEL] = "futex",
    };
    block->access = access;
    block->site.action = actions[access];
    block->time += access == ATOMIC ? cost(COST_ATOMIC) : 0;
}

static bool is_in_vdso(uintptr_t address)
{
    const Elf64_Ehdr *header = (Elf64_Ehdr *)getauxval(AT_SYSINFO_EHDR);
    /* Its section headers come last. */
    return header != NULL && address - (uintptr_t)header < header->e_shoff;
}

static void translate(struct block *block)
{
    if (is_in_vdso(block->site.address))
        die("cannot simulate the vDSO, but for its clock_gettime");
    const uint8_t *start = code_end;
    do {
        struct instruction instruction;
        decode(block->end, &instruction);
        enum access access = access_of(&instruction);
        if (block->end == block->site.address)
            set_access(block, access);
        else if (access != NO_ACCESS)
            break;
        if (access != NO_ACCESS && access != KERNEL)
            block->operand = operand_of(&instruction);
        block->ending = append(block, &instruction);
        block->end += instruction.info.length;
    } while (block->ending == FALL_THROUGH);

    if (code_end != start) {
        block->code = start;
        EMIT(0xe9);
        emit_offset_to(native_return);
    }
    /* Other cores run between the entry to the kernel and what the call does there. */
    if (block->ending == ENTER_KERNEL) {
        block->successor = new_block(block->site.address);
        set_access(block->successor, KERNEL);
        block->successor->ending = SYSTEM_CALL;
        block->successor->end = block->end;
    }
}

static struct block *add_block(uintptr_t address)
{
    struct block *block = new_block(address);
    block->next_in_bucket = buckets[address % BUCKETS];
    return buckets[address % BUCKETS] = block;
}

struct block *block_at(uintptr_t address)
{
    struct block *block = buckets[address % BUCKETS];
    while (block != NULL && block->site.address != address)
        block = block->next_in_bucket;
    if (block == NULL)
        translate(block = add_block(address));
    return block;
}

void define_built_in(void *function, void (*built_in)(struct core *core))
{
    struct block *block = add_block((uintptr_t)function);
    set_access(block, NO_ACCESS);
    block->ending = BUILT_IN;
    block->built_in = built_in;
}

struct block *all_blocks(size_t *count)
{
    *count = block_count;
    return blocks;
}
