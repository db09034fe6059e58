//! Sites: the instructions of the program's own code before which a thread can be preempted.
//!
//! An armed site starts with a trap. Its handler runs the scheduler, and then resumes the thread in
//! a copy of the instruction. A trap costs microseconds, so sites that have proved harmless stay
//! unarmed in most runs, and one that is passed very often is disarmed for the rest of the run.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::c_int;
use rsync_posix_explorer_protocol::{Mode, SITE_LESSONS, Stop, Until};

use crate::modules::{self, Module};
use crate::processor::{self, Access, COPY_SIZE, Instruction, REACH};
use crate::{region, sys};

/// The library functions whose calls are sites, by the starts of their names.
const IMPORTS: [(Callee, &[&str]); 5] = [
    (
        Callee::Prints,
        &[
            "printf",
            "fprintf",
            "vprintf",
            "vfprintf",
            "__printf_chk",
            "__fprintf_chk",
            "puts",
            "fputs",
            "putc",
            "fputc",
            "fwrite",
            "strtok",
            "_ZNSolsE",
            "_ZStlsI",
            "_ZSt16__ostream_insert",
        ],
    ),
    (
        Callee::Copies,
        &[
            "memcpy", "memmove", "strcpy", "strncpy", "strcat", "strncat",
        ],
    ),
    (
        Callee::Writes,
        &[
            "memset",
            "sprintf",
            "snprintf",
            "__sprintf_chk",
            "__snprintf_chk",
            "free",
            "realloc",
            "_ZdlPv",
            "_ZdaPv",
        ],
    ),
    (Callee::Reads, &["memcmp", "str"]),
    (
        Callee::Pauses,
        &[
            "sleep",
            "usleep",
            "nanosleep",
            "clock_nanosleep",
            "thrd_sleep",
            "sched_yield",
            "pthread_yield",
            "thrd_yield",
        ],
    ),
];

/// Calls to these are no sites: the scheduler sees all that they do.
const TRANSPARENT: [&str; 10] = [
    "pthread_mutex_",
    "pthread_spin_",
    "pthread_rwlock_",
    "pthread_cond_",
    "pthread_self",
    "pthread_testcancel",
    "sem_",
    "mtx_",
    "__errno_location",
    "__tls_get_addr",
];

/// What a library function does that other threads can notice.
#[derive(Clone, Copy, PartialEq)]
pub enum Callee {
    /// Or uses other state of the library's.
    Prints,
    /// From its second argument to its first.
    Copies,
    /// Through its first argument, as does the next.
    Writes,
    Reads,
    /// Sleeps or yields.
    Pauses,
    Unknown,
}

/// What the lessons hold for a site.
pub const SEEN: u8 = 1;
pub const RACY: u8 = 2;

pub struct Site {
    pub instruction: Instruction,
    /// For [`Access::Import`].
    pub callee: Option<(Callee, &'static str)>,
    pub copy: usize,
    module: u32,
    offset: u64,
    first_byte: u8,
}

#[derive(Default)]
struct Table {
    /// By address.
    sites: Vec<Site>,
    /// From the bias, which is 0 for a program at a fixed address, to the end.
    own: Vec<Range<usize>>,
    runtime: Vec<Range<usize>>,
}

static TABLE: OnceLock<Table> = OnceLock::new();
static HAS_GIVEN_UP: AtomicBool = AtomicBool::new(false);
static IS_ARMED: AtomicBool = AtomicBool::new(false);

pub fn all() -> &'static [Site] {
    TABLE.get().map_or(&[], |table| &table.sites)
}

pub fn at(address: usize) -> Option<usize> {
    all()
        .binary_search_by_key(&address, |site| site.instruction.address)
        .ok()
}

pub fn of_stop(stop: &Stop) -> Option<usize> {
    let is_site = matches!(stop.until(), Until::Instruction | Until::Store);
    at(TABLE
        .get()?
        .own
        .get(stop.module as usize)
        .filter(|_| is_site)?
        .start
        .wrapping_add(stop.offset as usize))
}

/// The instruction whose copy holds `address`.
pub fn original_of(address: usize) -> Option<usize> {
    let site = all()
        .iter()
        .find(|site| (site.copy..site.copy + COPY_SIZE).contains(&address))?;
    Some(site.instruction.address)
}

pub fn is_in_runtime(address: usize) -> bool {
    TABLE
        .get()
        .is_some_and(|table| table.runtime.iter().any(|range| range.contains(&address)))
}

pub fn is_in_own_module(address: usize) -> bool {
    address != 0
        && TABLE
            .get()
            .is_some_and(|table| table.own.iter().any(|range| range.contains(&address)))
}

pub fn is_debugged() -> bool {
    region::setup().socket < 0
}

pub fn trap_signal() -> c_int {
    processor::trap(is_debugged()).1
}

/// Programs that `exec` each other share the lessons, and so get different places in them.
pub fn lesson_index(site: usize) -> usize {
    all().len().wrapping_mul(0x9e37_79b1).wrapping_add(site) % SITE_LESSONS
}

pub fn prepare() {
    let mut table = Table::default();
    for mut module in modules::all() {
        if is_debugged() && module.is_own() {
            module.prefer_file();
        }
        if module.is_runtime() {
            table.runtime.push(module.extent());
        } else if module.is_own()
            && let Some(sites) = find(&module, table.own.len() as u32)
        {
            table.sites.extend(sites);
            table.own.push(module.bias..module.extent().end);
        }
    }
    table.sites.sort_by_key(|site| site.instruction.address);
    TABLE.get_or_init(|| table);
}

fn find(module: &Module, number: u32) -> Option<Vec<Site>> {
    let imports = module.imports();
    let known = |name: &'static str| {
        let is_among = |starts: &[&str]| starts.iter().any(|start| name.starts_with(start));
        let entry = IMPORTS.iter().find(|(_, starts)| is_among(starts));
        let callee = entry.map_or(Callee::Unknown, |entry| entry.0);
        (!name.is_empty() && !is_among(&TRANSPARENT)).then_some((callee, name))
    };
    let callee = |instruction: &Instruction| match instruction.access {
        Access::Import(slot) => known(imports.get(&slot)?).map(Some),
        _ => Some(None),
    };
    let instructions = module
        .functions()?
        .into_iter()
        .flat_map(|function| processor::scan(module, function));
    let found: Vec<_> = instructions
        .filter_map(|it| Some((it, callee(&it)?)))
        .collect();
    let everything = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
    let copies = map_near(module.extent(), (found.len() + 1) * COPY_SIZE, everything)?;
    for code in module.code() {
        let start = code.start / sys::PAGE * sys::PAGE;
        // SAFETY: this only adds a right to the module's code.
        (unsafe { libc::mprotect(start as *mut _, code.end - start, everything) } == 0)
            .then_some(())?;
    }
    let site = |((instruction, callee), copy): ((Instruction, _), usize)| {
        let original = module.bytes_from(instruction.address)?;
        let (code, first_byte) = (
            processor::displaced(&instruction, original, copy)?,
            original[0],
        );
        // SAFETY: the copy lies in our new mapping.
        unsafe { (copy as *mut [u8; COPY_SIZE]).write(code) };
        let offset = (instruction.address - module.bias) as u64;
        Some(Site {
            instruction,
            callee,
            copy,
            module: number,
            offset,
            first_byte,
        })
    };
    Some(
        found
            .into_iter()
            .zip((copies..).step_by(COPY_SIZE))
            .filter_map(site)
            .collect(),
    )
}

/// Below the module if there is room, for the heap grows upwards from the program.
fn map_near(module: Range<usize>, size: usize, protection: c_int) -> Option<usize> {
    const STRIDE: usize = 1 << 20;
    #[allow(
        clippy::reversed_empty_ranges,
        reason = "without a port there is no reach"
    )]
    let distances = (STRIDE..REACH).step_by(STRIDE);
    let below = distances
        .clone()
        .filter_map(|distance| module.start.checked_sub(size + distance))
        .filter(|&it| it >= STRIDE);
    let above = distances.rev().map(|distance| module.end + distance);
    below
        .chain(above)
        .find_map(|address| sys::map(address / sys::PAGE * sys::PAGE, size, protection))
}

/// Sets the traps that the coming run needs. The server does so, and its children inherit them.
pub fn arm() {
    IS_ARMED.store(true, Relaxed);
    if region::setup().calls_only != 0 {
        return;
    }
    let plan = region::plan();
    let is_search = Mode::from(plan.mode) == Mode::Search;
    let mut named: Vec<usize> = plan
        .segments
        .items()
        .iter()
        .filter_map(|it| of_stop(&it.stop))
        .collect();
    named.sort_unstable();
    let lessons = region::lessons();
    let is_survey = plan.is_traced != 0
        || (is_search
            && (plan.number <= lessons.last_discovery + 2 || plan.number.is_multiple_of(16)));
    for (index, site) in all().iter().enumerate() {
        let is_harmless = lessons.sites[lesson_index(index)] == SEEN;
        let is_wanted = !is_debugged() && !site.is_opaque() && (is_survey || !is_harmless);
        site.set_armed(is_wanted || named.binary_search(&index).is_ok());
    }
}

/// For a run that no server has prepared.
pub fn arm_once() {
    if !IS_ARMED.load(Relaxed) {
        arm();
    }
}

/// Disarms all sites for good.
pub fn give_up() {
    HAS_GIVEN_UP.store(true, Relaxed);
    all().iter().for_each(|site| site.set_armed(false));
}

impl Site {
    pub fn stop(&self, until: Until, count: u64) -> Stop {
        Stop {
            until: until as u32,
            module: self.module,
            offset: self.offset,
            count,
        }
    }

    /// It changes state that we cannot see. That matters only to whether a loop is a spin.
    pub fn is_opaque(&self) -> bool {
        self.instruction.access == Access::ThreadLocal
            || matches!(self.callee, Some((Callee::Unknown, _)))
    }

    pub fn is_armed(&self) -> bool {
        // SAFETY: the code is readable.
        unsafe { (self.instruction.address as *const u8).read_volatile() != self.first_byte }
    }

    pub fn set_armed(&self, is_armed: bool) {
        let byte = if is_armed && !HAS_GIVEN_UP.load(Relaxed) {
            processor::trap(is_debugged()).0
        } else {
            self.first_byte
        };
        let code = self.instruction.address as *mut u8;
        // SAFETY: the code is writable, and a change of one byte is safe while others run it.
        unsafe {
            if code.read_volatile() == byte {
                return;
            }
            if is_debugged() {
                syncscope_patch_request
                    .get()
                    .write_volatile([code as usize, byte.into()]);
                syncscope_patch();
            }
            // Any other byte is a breakpoint, beneath which gdb has made the change.
            if [self.first_byte, processor::trap(is_debugged()).0].contains(&code.read_volatile()) {
                code.write_volatile(byte);
            }
        }
    }
}

/// An address and a byte.
#[unsafe(no_mangle)]
static syncscope_patch_request: sys::Global<[usize; 2]> = sys::Global::new([0; 2]);

/// gdb makes the write when it gets here, so that it stays in step with its own breakpoints.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn syncscope_patch() {
    std::hint::black_box(syncscope_patch_request.get());
}
